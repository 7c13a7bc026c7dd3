"""`FilterBank`: many tracks under one model, each in a vector lane of the ordinary time loop.

A call copies out the tracks that it names, runs one update of `srcf_split` on the copies, and only
then puts them back. So one that raises changes nothing.

    staged/       the phase that gives distances, and the quick calls' kernels
    tracks.py     the tracks' states and ids
    matrices.py   a call's matrices, shared or for each track
    loops.py      runs a phase on some tracks
    linear.py     the calls under a linear or continuous model
    quick.py      the commonest of those, each as one compiled call
    nonlinear.py  the calls under a nonlinear model
    setup.py      which of those serve a model
    storage.py    the saved file
    bank.py       `FilterBank`
"""
