from ._builder import STATE_BY_PRODUCT, Builder, Stage
from ._rows import C2, I0, I1, I2, D


class Msrif(Builder):
    """Algorithm III.4, the information filter whose state is a product, by carrying row C2."""

    name = "msrif"
    stages = (Stage("step", pivots=(I2, I1, I0), carried=(C2, D)),)
    state_form = STATE_BY_PRODUCT
