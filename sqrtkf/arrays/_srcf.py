from ._builder import Builder, Stage
from ._rows import C1, C2


class Srcf(Builder):
    """Algorithm III.1, the square-root covariance filter. It needs only Re > 0."""

    name = "srcf"
    stages = (Stage("step", pivots=(C1, C2)),)
    state_form = "gain"
    correlation = "factor"
