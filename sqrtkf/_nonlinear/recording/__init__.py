"""Turns a user's NumPy function into a program that can be compiled and differentiated.

A recording stands for the function only while it provably does the same. `recorder` checks it
against the function, and `snapshot` tells whether anything that the function reads has changed.

Making a program:
    recorder.py     calls the function on recording numbers, and checks the result
    stand_ins.py    what the function sees in place of the numpy module
    graph.py        the recording numbers, their operators, and arrays of them
    ufuncs.py       NumPy's ufuncs, in terms of primitives
    primitives.py   the operations of a program, with their values and partial derivatives
    derivatives.py  a program's exact Jacobian
    leftovers.py    cleans up after a function that has stored recording numbers

Knowing that it is still true:
    snapshot.py     all that the function can read, and whether that has changed
    purity.py       what is known never to change
    bytecode.py     the names that a function looks up

To record more, add a function of the C library to `primitives.ELEMENTARY`, any other ufunc to
`ufuncs.UFUNCS`, a Python operator to `graph.Node`, and a module's function to `stand_ins`.
"""
