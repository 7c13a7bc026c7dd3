from ._builder import CombinedBuilder, Stage
from ._rows import C1, C2, I1, I2


class CsrfSplit(CombinedBuilder):
    """The combined filter in two updates."""

    name = "csrf_split"

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (
            Stage.combined("measurement", self.pivot, (C1, C2), (I1,)),
            Stage.combined("time", self.pivot, (C2,), (I2, I1)),
        )
