"""Regressors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.containers import are_comparable, has_labels, holds_many_tables, tags_of
from .._base.errors import ModelError, optional_module
from .._base.numbers import Array, read_numbers
from .._estimates.regularity import dates_of, written
from ._family import Family, Part, check_states, family_of
from ._future import Coming, dated_rows, labels_of_rows, named_columns
from ._reduced import ONE, ReducedForm
from ._transforms import variance


class Regression(Part):
    """X β for X (T, k). The coefficients are diffuse states, which wander if `varying`.

    X may be NaN where y is. For `fit(..., each=True)` it may hold the regressors of each series, in
    a long table, a dict or a list.
    """

    of_each_series: Any = None
    """Such an X, which only the fit can divide among the series."""

    def __init__(self, X: Any, varying: bool = False) -> None:
        super().__init__()
        self.varying = bool(varying)
        if holds_many_tables(X):
            self.of_each_series = X
            return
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
        if self.of_each_series is not None:
            raise ModelError(
                "X must hold numbers alone; one with the regressors of many series needs each=True"
            )
        if len(self.X) != y.shape[1]:
            raise ModelError(f"X has {len(self.X)} rows, but y has {y.shape[1]} steps")
        is_lacking = np.isnan(self.X).any(1) & ~np.isnan(y).all((0, 2))
        if is_lacking.any():
            step = is_lacking.argmax()
            date = f" ({written(index[step])})" if has_labels(index) else ""
            raise ModelError(f"X is NaN at step {step}{date}, where y is not missing")
        if has_labels(index) and has_labels(self._index) and not index.equals(self._index):
            raise ModelError("X and y have different indexes; align them, or give X as an array")

    @property
    def differs(self) -> bool:
        """Whether it may be another for each series."""
        return self.of_each_series is not None or getattr(self._index, "nlevels", 1) > 1

    @property
    def table(self) -> Any:
        """X, with the labels that it came with."""
        if self.of_each_series is not None:
            return self.of_each_series
        if self._index is None:
            return self.X
        return optional_module("pandas").DataFrame(self.X, self._index, self._columns)

    @property
    def index(self) -> Any:
        return self._index

    def rows_for(self, index: Any) -> Array | None:
        """The row of X for each label, or -1. It is None if the rows go by their places."""
        labels = self._index
        if not are_comparable(labels, index):
            return None
        if dates_of(labels) is not None and dates_of(index) is not None:
            labels, index = dates_of(labels), dates_of(index)
        if not labels.is_unique:
            raise ModelError(f"X has {written(labels[labels.duplicated()][0])} twice")
        return np.asarray(labels.get_indexer(index))

    def for_index(self, index: Any) -> Regression:
        """On these rows alone, if X has more, as when it holds the future too."""
        is_longer = index is not None and self._index is not None and len(self.X) > len(index)
        rows = self.rows_for(index) if is_longer else None
        return self if rows is None or (rows < 0).any() else self.with_rows(self.X[rows])

    def with_rows(self, X: Array) -> Regression:
        """The same regression on other steps, which have no labels."""
        part = Regression(X, self.varying)
        part.states = self.states
        part._columns = self._columns
        return part

    def rows_ahead(self, steps: int, X: Any, coming: Coming) -> tuple[Any, Any]:
        """The part of X, and its labels, for the steps after the data."""
        labels = labels_of_rows(X, self._columns)
        X = named_columns(X, self._columns)
        if labels is None or not steps:
            return X, labels
        rows = dated_rows(labels, coming, steps)
        if rows is None:
            return X, labels
        return read_numbers("X", X).values[rows], labels[rows]

    def ahead(self, steps: int, X: Any) -> Part:
        if X is None:
            raise ModelError("a regression needs its future regressors; give forecast an X")
        if holds_many_tables(X):
            raise ModelError("the future X must be the regressors of one series")
        part = Regression(named_columns(X, self._columns), self.varying)
        wanted = (steps, len(self.states))
        if part.X.shape != wanted:
            raise ModelError(f"the future X must have shape {wanted}; got {part.X.shape}")
        part.states = self.states
        return part


def regressions_of(family: Family) -> list[Regression]:
    return [part for part in family.parts if isinstance(part, Regression)]


def with_regressions(family: Family, regressions: Sequence[Regression]) -> Family:
    """The family with these in the places of its own."""
    others = iter(regressions)
    return family_of(
        [next(others) if isinstance(part, Regression) else part for part in family.parts]
    )


def for_index(family: Family, index: Any) -> Family:
    regressions = regressions_of(family)
    if not regressions:
        return family
    return with_regressions(family, [part.for_index(index) for part in regressions])
