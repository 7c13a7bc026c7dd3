from ._builder import CombinedBuilder, Stage
from ._rows import C1, C2, I1, I2q


class _CorrelatedCsrf(CombinedBuilder):
    @property
    def stages(self) -> tuple[Stage, ...]:
        return (Stage.combined("step", self.pivot, (C1, C2), (I2q, I1)),)


class CsrfCase1(_CorrelatedCsrf):
    """Algorithm V.1, for correlated noise with Q > 0 and R - S' Q⁻¹ S > 0."""

    name = "csrf_case1"
    correlation = "case1"


class CsrfCase2(_CorrelatedCsrf):
    """Algorithm V.2, for correlated noise with R > 0 and Q - S R⁻¹ S' > 0."""

    name = "csrf_case2"
    correlation = "case2"
