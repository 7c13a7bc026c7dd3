"""Turns a user's function into a program that can be compiled and differentiated.

A recording stands for the function only while it provably does the same. `recorder` checks it
against the function, and `snapshot` tells whether anything that the function reads has changed.

Making a program:
    recorder.py     records the function, and checks the result
    tracing.py      runs its twin on recording numbers, and refuses effects that a program lacks
    paths.py        follows each way of a branch, and joins the results
    loops.py        the loop that wraps an angle, in closed form
    twins.py        copies of the function and its objects; kinds.py tells which can have one
    changes.py      what the function has stored in those
    leftovers.py    cleans up objects that have no twin
    stand_ins.py    what a twin sees in place of NumPy's constructors, `float`, `max` and so on
    functions.py    `math`, and NumPy's functions that are no ufuncs
    graph.py        the recording numbers and their operators
    arrays.py       arrays of them
    ufuncs.py       NumPy's ufuncs, in terms of primitives
    primitives.py   the operations of a program, with their values and partial derivatives
    pruning.py      from nodes to a program
    derivatives.py  a program's exact Jacobian
    refusals.py     why and at which line a recording has stopped

Knowing that it is still true:
    live.py         when a live filter does better to call Python
    snapshot.py     all that the function can read, and whether that has changed
    walk.py         finds those things
    purity.py       what is known never to change
    bytecode.py     the names that a function looks up

To record more, add a function of the C library to `primitives.ELEMENTARY`, any other ufunc to
`ufuncs.UFUNCS`, a Python operator to `graph.Node`, and a module's function to `functions.RULES`.
"""
