"""Prints a kernel as C, for a target that is `printed`.

tree.py         expressions and statements
recorder.py     takes the place of LLVM's builder, and writes those
naming.py       names C's variables as the kernel's source names them
folding.py      works out what is known already
tidying.py      removes what has no effect, and joins small steps into expressions
expressions.py  their text
printer.py      the text of whole functions
"""
