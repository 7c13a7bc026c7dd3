"""The gradient of the log-likelihood: the backward pass, and the chain rule.

From the outside in:
    as_given.py        by the arguments as they were given
    routes.py          by the full matrices, on the route that suits the model
    wide.py            the route for collapsed outputs
    chain.py           the ordinary route: from the kernels' sums to the matrices
    adjoint.py         the passes that give those sums
    stand_in.py        a finite prior in the place of a diffuse one
    flat_posterior.py  what y says of the diffuse directions
    staged/            the kernels
"""
