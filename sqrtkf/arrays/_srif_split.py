from ._builder import Builder, Stage
from ._rows import I0, I1, I2, D


class SrifSplit(Builder):
    """The information filter in two updates."""

    name = "srif_split"
    stages = (
        Stage("measurement", pivots=(I1, I0), carried=(D,)),
        Stage("time", pivots=(I2, I1), carried=(D,)),
    )
    state_form = "solve"
