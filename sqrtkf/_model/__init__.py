"""What the user said, checked and factored.

A model:
    model.py           `Model`: the arguments as they were given
    shapes.py          what their shapes stand for
    parts.py           `Parts` and `Form`: their numbers as stacks, and their structure
    covariances.py     `Factor` and `Diagonal`, and the factors of covariances
    forgetting.py      the forgetting factor
    prior.py           the distribution of x[0]
    stationary.py      the long-run distribution

Beside it:
    flat.py            arithmetic on directions of infinite variance
    faint.py           entries of F and H at rounding level
    units.py           rough sizes of the states
"""
