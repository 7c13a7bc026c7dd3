"""ARIMA with orders that are still to be chosen."""

from __future__ import annotations

from .._base.errors import ModelError, check_choice, check_count
from ._family import Family, Part


class AutoARIMA(Part):
    """An `ARIMA` whose orders `fit` chooses, alone or beside a `Regression`.

    `period` is the number of steps in a season, or 1 for none. Tests choose d and D, and the AICc
    the other orders and the `constant`. Any of the three that is given is kept.
    """

    def __init__(
        self,
        period: int = 1,
        *,
        d: int | None = None,
        D: int | None = None,
        constant: bool | None = None,
        max_p: int = 5,
        max_q: int = 5,
        max_P: int = 2,
        max_Q: int = 2,
        max_d: int = 2,
        max_D: int = 1,
    ) -> None:
        super().__init__()
        self.period = check_count("period", period, 1)
        self.d = None if d is None else check_count("d", d)
        self.D = None if D is None else check_count("D", D)
        if constant is not None:
            check_choice("constant", constant, (False, True))
        self.constant = None if constant is None else bool(constant)
        self.max_p = check_count("max_p", max_p)
        self.max_q = check_count("max_q", max_q)
        self.max_P = check_count("max_P", max_P)
        self.max_Q = check_count("max_Q", max_Q)
        self.max_d = check_count("max_d", max_d)
        self.max_D = check_count("max_D", max_D)
        if self.D and self.period == 1:
            raise ModelError("a seasonal difference needs a period of at least 2")
        if self.constant and (self.d or 0) + (self.D or 0) > 1:
            raise ModelError("a constant needs d + D of 0, for a mean, or 1, for a drift")

    def __repr__(self) -> str:
        return f"AutoARIMA({self.period})"

    @property
    def periods(self) -> list[float]:
        return [self.period] if self.period > 1 else []

    @property
    def parameters(self) -> list[str]:
        raise ModelError(
            "AutoARIMA has no parameters until its orders are chosen; "
            "fit it, and go on with the result's family"
        )


def automatic_part(family: Family) -> AutoARIMA | None:
    return next((part for part in family.parts if isinstance(part, AutoARIMA)), None)
