"""`FilterBank`: many tracks under one model, each in a vector lane of the ordinary time loop.

A call copies out the tracks that it names, runs one update of `srcf_split` on the copies, and only
then puts them back. So one that raises changes nothing.

    staged.py     the phases: each of the two updates alone, and the distances
    tracks.py     the tracks' states and ids
    matrices.py   a call's matrices, shared or for each track
    loops.py      runs a phase on some tracks
    linear.py     the calls under a linear or continuous model
    nonlinear.py  those under a nonlinear one
    setup.py      which of those serve a model
    storage.py    the saved file
    bank.py       `FilterBank`
"""
