"""Where compiled code finds the fields of Python objects, in bytes from an object's address."""

WORD_BYTES = 8

_HEADER = object.__basicsize__
"""Every object begins with a header, whose length depends on the build of CPython."""

TYPE = _HEADER - WORD_BYTES

FLOAT_VALUE = _HEADER

LIST_LENGTH = _HEADER
LIST_ITEMS = _HEADER + WORD_BYTES

# The fields of NumPy's public PyArrayObject.
ARRAY_DATA = _HEADER
ARRAY_NDIM = _HEADER + WORD_BYTES
ARRAY_SHAPE = _HEADER + 2 * WORD_BYTES
ARRAY_STRIDES = _HEADER + 3 * WORD_BYTES
ARRAY_DTYPE = _HEADER + 5 * WORD_BYTES
