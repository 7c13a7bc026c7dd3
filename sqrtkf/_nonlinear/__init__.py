"""Nonlinear models: the model, the recording of its functions, and their linearisation.

What the user gives:
    model.py            `NonlinearModel`
    arguments.py        the sizes, angles and rotations that its arguments state
    method.py           the extended or the unscented filter, and its numbers
    options.py          which of a linear model's options apply
    controls.py         the inputs u
    input_noise.py      the noise in them, and f as a function of the states and the inputs

Rotations:
    rotations.py        the functions of `sqrtkf.so3`
    manifold.py         ⊞ and ⊟ in NumPy

One of the user's functions:
    user_function.py    f or h, recorded if it can be and otherwise called through Python
    calling.py          whether it takes u, and a vector or a column
    trials.py           the points at which it is tried
    differences.py      its Jacobian by finite differences
    by_errors.py        the same through rotations and noisy inputs
    recording/          its arithmetic as a program, and whether that is still true

Running a model:
    kind.py             what the public calls ask of it
    runner.py           a run over whole series
    simulation.py       random draws
    function_pair.py    f and h with the method, as the kernel takes them
    alone.py            one of them alone, for a live filter
    callback.py         answers the kernel's calls to Python
    staged/             the step inside the kernel
"""
