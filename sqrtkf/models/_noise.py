"""Noise on the measurements."""

from __future__ import annotations

from typing import Any

from .._base.errors import check_count
from .._base.numbers import Array
from ._family import Part
from ._reduced import ONE, Arma, ReducedForm, Shock
from ._transforms import free_variance


class Noise(Part):
    """White noise, with a variance for each output. `fit` counts the `outputs` itself."""

    takes_many_outputs = True

    def __init__(self, outputs: int = 1) -> None:
        super().__init__()
        self._outputs = check_count("outputs", outputs, 1)

    @property
    def parameters(self) -> list[str]:
        p = self._outputs
        return ["sigma2.irregular"] if p == 1 else [f"sigma2.y{k + 1}" for k in range(p)]

    @property
    def settings(self) -> tuple[int]:
        return (self._outputs,)

    def blocks(self, params: Array) -> dict[str, Array]:
        return {"R": params}

    def reduced_form(self, params: Array) -> ReducedForm | None:
        return ReducedForm(ONE, [Arma([Shock(params[0])])]) if self._outputs == 1 else None

    def plain_starts(self) -> list[Any]:
        return [[free_variance(share)] * self._outputs for share in (0.5, 0.7)]

    def with_outputs(self, p: int) -> Part:
        return Noise(p)
