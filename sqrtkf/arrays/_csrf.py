from ._builder import CombinedBuilder, Stage
from ._rows import C1, C2, I1, I2


class Csrf(CombinedBuilder):
    """Algorithm III.5, the combined covariance and information filter."""

    name = "csrf"

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (Stage.combined("step", self.pivot, (C1, C2), (I2, I1)),)
