"""The compiled time loops. Everything here is staged: it runs once, to write a kernel.

What Python and the kernels agree on:
    signature.py       how a kernel's arguments are named
    arguments.py       those of the time loop
    variant.py         what it is compiled for
    failure.py         why it stops early

The filter, from the outside in:
    driver.py          the loop over series and steps
    context.py         `Run` and `Step`: the arguments, as one call and one step see them
    inputs.py          one step's data and model, without the missing components
    proper.py          the phase of an ordinary state
    halves.py          the same for a measurement update or a time update alone
    diffuse/           the phase of a state with infinite variances
    recursion.py       one step of any builder
    terms.py           the matrices that its rows are made of
    block_array.py     its pre-array and post-array

Beside it:
    state.py           an estimate and an innovation
    likelihood.py      the log-likelihood
    outputs.py         what both phases store alike
    forgetting.py      the forgetting factor, and the wind-up that it can cause
    steady.py          notices that the factor has settled
    exact.py           measurements without noise
    triangles.py       tests and solves on lower factors
    inspection.py      copies of the arrays, for `inspect_step`
    backward.py        the smoother's loop
"""
