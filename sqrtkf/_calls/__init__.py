"""The public functions on a model, and what they return.

Calls:
    filter.py          `filter` and `loglik`
    smooth.py          `smooth`
    forecast.py        `forecast`
    gradient.py        `gradient`
    simulate.py        `simulate` and `sample`
    inspect.py         `inspect_step`
    dask.py            lazy results for a dask array y

Models:
    kinds.py           `ModelKind`: what the calls need of a model
    linear.py          the kind of a `Model`
    continuous.py      the kind of a `ContinuousModel`

What a result computes when it is read:
    fields.py          which outputs are behind each field, and the runs that give them
    outputs.py         estimates of H x + d
    noises.py          the smoothed noises
    diagnostics.py     tests of the innovations
    digits.py          the digits that are right
    slices.py          where the blocks of a block matrix lie
"""
