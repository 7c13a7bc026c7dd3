"""`export_c`: a live filter as C, which is printed from the staged code of the library's own.

inputs.py    the shape of a nonlinear model's u
rounding.py  whether the model itself survives single precision
design.py    from a model to the numbers and phases of its filter
context.py   a step whose matrices are C's arrays
calls.py     the staged source of each C function
names.py     the C names that come from the filter's name
header.py    the text of the header
export.py    `export_c`
"""
