from ._builder import Builder, Stage
from ._rows import I0, I1, I2, D


class Srif(Builder):
    """Algorithm III.3, the square-root information filter."""

    name = "srif"
    stages = (Stage("step", pivots=(I2, I1, I0), carried=(D,)),)
    state_form = "solve"
