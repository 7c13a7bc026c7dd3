"""The `Builder` interface: an algorithm is a choice of block rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Final, Literal

from .._base.errors import ModelError, check_choice
from ._rows import C1, C2, I0, I1, I2, D, I2q, Row, RowFamily

StateForm = Literal["gain", "solve", 7, 8]
Correlation = Literal["factor", "case1", "case2", "substitute"]

STATE_BY_PRODUCT: Final = 7
"""The paper's equation (7): x+ = P+h (P+h⁻¹ x+), a product of blocks of rows C2 and D."""
STATE_BY_CORRECTION: Final = 8
"""Its equation (8): x+ = F x + (K Rei)(Reh⁻¹ e), with the whitened innovation from row D."""

_ROWS_FOR_STATE: dict[StateForm, tuple[Row, ...]] = {
    "gain": (C2,),
    "solve": (I1, D),
    STATE_BY_PRODUCT: (C2, D),
    STATE_BY_CORRECTION: (C2, D),
}
_PIVOT_ORDERS: dict[str, list[tuple[Row, ...]]] = {
    "step": [(C1, C2), (I2, I1, I0), (I2, I1, C1), (I2q, I1, I0), (I2q, I1, C1)],
    "measurement": [(C1,), (I1, I0), (I1, C1)],
    "time": [(C2,), (I2, I1), (I2q, I1)],
}


@dataclass(frozen=True)
class Stage:
    """One pre-array: the rows to triangularise, in order, and the rows carried along.

    Information pivots fix the first p columns only up to a unitary factor, so they end with I0
    or C1, which is triangularised within those columns.
    """

    kind: Literal["step", "measurement", "time"]
    pivots: tuple[Row, ...]
    carried: tuple[Row, ...] = ()

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, _PIVOT_ORDERS)
        if self.pivots not in _PIVOT_ORDERS[self.kind]:
            orders = (" ".join(row.name for row in order) for order in _PIVOT_ORDERS[self.kind])
            raise ModelError(f"pivots of a {self.kind} stage must be one of: {'; '.join(orders)}")

    @property
    def rows(self) -> tuple[Row, ...]:
        return self.pivots + self.carried

    @property
    def family(self) -> RowFamily:
        return self.pivots[0].family

    @classmethod
    def combined(
        cls,
        kind: Literal["step", "measurement", "time"],
        pivot: RowFamily,
        covariance: tuple[Row, ...],
        information: tuple[Row, ...],
    ) -> Stage:
        """Both families and the data row, pivoting on either."""
        if pivot == "covariance":
            # A measurement update carries C2, whose filtered factor need not be triangular.
            pivots = covariance[:1] if kind == "measurement" else covariance
        elif C1 in covariance:
            pivots = (*information, C1)
        else:
            pivots = information
        rest = tuple(row for row in covariance + information if row not in pivots)
        return cls(kind, pivots, (*rest, D))


@dataclass(frozen=True, eq=False)
class Builder(ABC):
    """Assembles the pre-arrays of one step, for any rotator.

    `stages` is one "step" stage, or a "measurement" stage and a "time" stage. `state_form` says
    how the next state is read:

    - "gain": F x + (K Rei) Reh⁻¹ e, by substitution; needs C1 and C2
    - "solve": back-substitution in the information factor; needs I1 and D
    - 7: P+h (P+h⁻¹ x+), the paper's (7); needs C2 and D
    - 8: F x + (K Rei)(Reh⁻¹ e), the paper's (8), with the innovation from D; needs C2 and D

    `correlation` says how S enters: as a "factor" of the joint noise covariance, by the arrays of
    "case1" or "case2", or by case 2's "substitute" model with G S R⁻¹ y as an offset.
    """

    name: ClassVar[str]
    correlation: ClassVar[Correlation] = "substitute"

    @property
    @abstractmethod
    def stages(self) -> tuple[Stage, ...]: ...

    @property
    @abstractmethod
    def state_form(self) -> StateForm: ...

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def uses(self, row: Row) -> bool:
        return any(row in stage.rows for stage in self.stages)

    def validate(self) -> None:
        if [stage.kind for stage in self.stages] not in (["step"], ["measurement", "time"]):
            raise ModelError(
                f"algorithm {self.name!r} needs one step stage, or a measurement and a time stage"
            )
        check_choice("state_form", self.state_form, _ROWS_FOR_STATE)
        check_choice("correlation", self.correlation, ("factor", "case1", "case2", "substitute"))
        for stage in self.stages:
            _check_rows_for_state(self, stage)
        _check_rows_for_correlation(self)


def _check_rows_for_state(builder: Builder, stage: Stage) -> None:
    for row in _ROWS_FOR_STATE[builder.state_form]:
        if row not in stage.rows:
            raise ModelError(
                f"algorithm {builder.name!r} reads the state by {builder.state_form!r}, "
                f"which needs row {row.name} in its {stage.kind} stage"
            )
    if builder.state_form == "gain" and (stage.family != "covariance" or D in stage.rows):
        raise ModelError('state_form "gain" needs covariance pivots and no row D')


def _check_rows_for_correlation(builder: Builder) -> None:
    correlation = builder.correlation
    has_one_stage = builder.stages[0].kind == "step"
    if correlation == "factor" and (not has_one_stage or builder.uses(D) or builder.uses(I1)):
        raise ModelError('correlation "factor" needs one step stage of covariance rows')
    if correlation in ("case1", "case2") and not (has_one_stage and builder.uses(I2q)):
        raise ModelError(f"correlation {correlation!r} needs one step stage with row I2q")


@dataclass(frozen=True, eq=False, kw_only=True)
class DataRowBuilder(Builder):
    """A builder that leaves the choice of the paper's (7) or (8) to the user."""

    state: Literal[7, 8] = 7

    def __post_init__(self) -> None:
        check_choice("state", self.state, (7, 8))

    @property
    def state_form(self) -> StateForm:
        return self.state


@dataclass(frozen=True, eq=False, kw_only=True)
class CombinedBuilder(DataRowBuilder):
    """A builder with both families of rows, either of which may determine the rotation."""

    pivot: RowFamily = "information"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("pivot", self.pivot, ("covariance", "information"))
