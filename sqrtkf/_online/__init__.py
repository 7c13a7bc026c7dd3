"""Filters for live data, and their files.

A step of a live filter is any number of measurement updates and then one time update. Each runs on
the library's ordinary time loop, as one step of a model that does nothing else.

`OnlineFilter.update(y, H, R, d)` tries three ways in turn, and `predict` and `step` do likewise:

1. The **compiled call** gets the caller's objects as they are. It copies them into buffers of its
   own, takes what is left out from the model, factors R, and runs the time loop on the filter
   state in place. Whatever it is not sure of, it leaves `UNREAD`, and changes nothing.
2. Python converts the arguments to the working type, finds or binds the compiled call for their
   sizes, and tries that. The first call of a filter comes this way, and so do a `Factor` and
   a `Diagonal`.
3. The **plain path** does it all in Python, on a copy of the state. It explains what is wrong with
   the arguments. It also serves what a compiled call cannot keep track of: a diffuse start, a lag,
   correlated noise, NaN in the model's H or d, and extended precision.

    online.py          `OnlineFilter`, which chooses the way
    nonlinear.py       `NonlinearFilter`, which also records the user's functions
    continuous.py      `Motion`: the step of a continuous model for each dt
    setup.py           from a model and options to a `Stepper`, which the model keeps
    arguments.py       the gate, the size of y, and the conversions of the second way
    switching/         `SwitchingFilter`, which is made of one live filter for each mode
    filterpy.py        advice for those who look for filterpy's attributes

    core.py            `LiveCore`: a filter without its public face, and the plain path
    filter_state.py    `FilterState`: the estimate, the likelihood and the clock
    split_updates.py   from a call's arguments and the model to the matrices of one `Update`
    stepper.py         `Stepper`: runs an `Update` on the time loop
    loops.py           which compiled loop that is
    blocks.py          a sensor of another size, on the loop for the model's own
    lag.py             fixed-lag smoothing

    linear_calls.py    a linear filter's compiled calls, and which of them are at hand
    nonlinear_call.py  the compiled call and the plain path for one form of f or h
    compiled_call.py   binds one compiled call to its buffers
    templates.py       compiled calls that a new filter copies
    staged/            the kernels of a compiled call and of an update in blocks

    files.py           the container of any saved filter
    stored_model.py    a model and its options in such a file
    storage.py         the file of an `OnlineFilter`
    restoring.py       from saved arrays to a state that the kernels can trust
"""
