"""Regressors."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.containers import tags_of
from .._base.errors import ModelError
from .._base.numbers import Array, read_numbers
from .._estimates.regularity import dates_of
from ._family import Part, check_states
from ._future import dated_rows, labels_of_rows, named_columns
from ._reduced import ONE, ReducedForm
from ._transforms import variance


class Regression(Part):
    """X β for X (T, k). The coefficients are diffuse states, which wander if `varying`.

    X may be NaN where y is.
    """

    def __init__(self, X: Any, varying: bool = False) -> None:
        super().__init__()
        values = read_numbers("X", X).values
        tags = tags_of(X)
        if (
            values.ndim not in (1, 2)
            or not values.size
            or values.dtype.kind == "c"
            or np.isinf(values).any()
        ):
            raise ModelError(
                f"X must be real, finite and of shape (T,) or (T, k); got {values.shape}"
            )
        self.X = values.astype(float).reshape(len(values), -1)
        self.varying = bool(varying)
        count = self.X.shape[1]
        check_states(count, "X")
        self._index = tags.index
        self._columns = tags.columns
        names = tags.columns or [f"x{k + 1}" for k in range(count)]
        self.states = [f"beta.{name}" for name in names]
        sizes = np.sqrt((np.nan_to_num(self.X) ** 2).mean(0))
        self._sizes = np.where(sizes > 0, sizes, 1)
        """Of the regressors, so that the search does not depend on their units."""

    @property
    def parameters(self) -> list[str]:
        return [f"sigma2.{name}" for name in self.states] if self.varying else []

    @property
    def settings(self) -> tuple[Any, ...]:
        return (len(self.states), *self._sizes) if self.varying else (len(self.states),)

    @property
    def guessed_starts(self) -> int:
        return super().guessed_starts if self.varying else 0

    def blocks(self, params: Array) -> dict[str, Array]:
        k = len(self.states)
        noise = {"G": np.eye(k), "Q": params} if self.varying else {}
        return {"F": np.eye(k), "H": self.X[:, None], **noise}

    def reduced_form(self, params: Array) -> ReducedForm | None:
        return None if self.varying else ReducedForm(ONE, [])

    def constrained(self, free: Array, scale: Array) -> Array:
        return variance(free, scale / self._sizes) if self.varying else free

    def check_data(self, y: Array, index: Any) -> None:
        if len(self.X) != y.shape[1]:
            raise ModelError(f"X has {len(self.X)} rows, but y has {y.shape[1]} steps")
        is_lacking = np.isnan(self.X).any(1) & ~np.isnan(y).all((0, 2))
        if is_lacking.any():
            raise ModelError(f"X is NaN at step {is_lacking.argmax()}, where y is not missing")
        if _has_labels(index) and _has_labels(self._index) and not index.equals(self._index):
            raise ModelError("X and y have different indexes; align them, or give X as an array")

    def rows_ahead(self, steps: int, X: Any, past: Any, has_seasons: bool) -> tuple[Any, Any]:
        """The part of X, and its labels, for the steps after the data with the index `past`."""
        labels = labels_of_rows(X, self._columns)
        X = named_columns(X, self._columns)
        if dates_of(past) is None and self._index is not None:
            past = self._index
        if labels is None or not steps:
            return X, labels
        rows = dated_rows(labels, past, steps, has_seasons)
        if rows is None:
            return X, labels
        return read_numbers("X", X).values[rows], labels[rows]

    def ahead(self, steps: int, X: Any) -> Part:
        if X is None:
            raise ModelError("a regression needs its future regressors; give forecast an X")
        part = Regression(named_columns(X, self._columns), self.varying)
        wanted = (steps, len(self.states))
        if part.X.shape != wanted:
            raise ModelError(f"the future X must have shape {wanted}; got {part.X.shape}")
        part.states = self.states
        return part


def _has_labels(index: Any) -> bool:
    """A `RangeIndex` only counts the rows."""
    return index is not None and type(index).__name__ != "RangeIndex"
