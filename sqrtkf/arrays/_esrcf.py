from ._builder import DataRowBuilder, Stage
from ._rows import C1, C2, D


class Esrcf(DataRowBuilder):
    """Algorithm III.2, the extended covariance filter: the state comes out of the post-array."""

    name = "esrcf"
    stages = (Stage("step", pivots=(C1, C2), carried=(D,)),)
