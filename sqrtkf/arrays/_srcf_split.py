from ._builder import Builder, Stage
from ._rows import C1, C2


class SrcfSplit(Builder):
    """The covariance filter in two updates; Bierman and Thornton's under a weighted rotator."""

    name = "srcf_split"
    stages = (Stage("measurement", pivots=(C1,), carried=(C2,)), Stage("time", pivots=(C2,)))
    state_form = "gain"
