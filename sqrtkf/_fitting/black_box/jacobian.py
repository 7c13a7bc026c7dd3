"""The derivatives of a model's entries by the parameters, from few calls of `build`.

Most entries are linear in the parameters, so their derivatives can be kept from point to point.
Most others depend on few, so parameters that reach different entries can be moved together
(Curtis, Powell and Reid). Neither is taken on trust: at each point, a probe moves all parameters
at once, and the Jacobian must predict what that does to every entry.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import optional_module
from ..._base.numbers import Array
from .entries import Entries

_ROUNDINGS = 4
"""Rounding may move the difference of an entry by this many ε of the size of its terms."""
_MOST_TRUNCATION = 1e-6
"""Of a difference, as a share of it. A greater error may hide the effect of another parameter."""


class Stencil(NamedTuple):
    """Each parameter is differenced from its value in `down` to that in `up`."""

    up: Array
    down: Array

    @property
    def widths(self) -> Array:
        return self.up - self.down

    def only(self, is_moved: Array, x: Array) -> Stencil:
        """With the other parameters left at x."""
        return Stencil(np.where(is_moved, self.up, x), np.where(is_moved, self.down, x))

    def scaled(self, shares: Array, x: Array) -> Stencil:
        return Stencil(x + shares * (self.up - x), x + shares * (self.down - x))


class _Group(NamedTuple):
    """Parameters of which no two are known to reach the same entry."""

    is_member: Array
    places: Array
    """Of their derivatives, in the data of the sparse matrix."""
    owners: Array
    """The parameter of each of those."""


class Jacobian:
    """`matrix` is sparse, with a row for each entry and a column for each parameter.

    It stores every derivative that has ever been other than zero: the pattern.
    """

    def __init__(self, entries: Entries) -> None:
        self.layout = entries.layout
        count = len(entries.x)
        self._sparse = optional_module("scipy.sparse", "fit")
        self.matrix: Any = self._sparse.csc_array((len(entries.values), count))
        self._groups: list[_Group] = []
        self._terms: Array = np.zeros(len(entries.values), int)
        """How many parameters reach each entry."""
        # No two shares are alike, nor a sum of others, so errors cannot cancel in the probe.
        self._shares = np.random.default_rng(0).permutation(
            0.5 ** (np.arange(1, count + 1) / count)
        )

    def renew(self, entries: Entries, stencil: Stencil) -> bool:
        """Make `matrix` right at this point, for the parameters that the stencil moves.

        Gives False if `build` curves so much within the stencil that the differences are rough.
        """
        probe = stencil.scaled(self._shares, entries.x)
        change = entries.change(*probe)
        is_moved = stencil.widths != 0

        def is_wrong(truncation: float) -> Array:
            error = abs(change - self.matrix @ probe.widths)
            return error > self._allowance(entries, probe, truncation)

        # Second derivatives come from changes in the matrix, so not even a small one may be missed.
        is_stale = is_wrong(truncation=0)
        if not is_stale.any():
            return True
        self._measure_groups(entries, stencil, self._reaching(is_stale) & is_moved)
        is_doubted = is_wrong(_MOST_TRUNCATION)
        if not is_doubted.any():
            return True

        # Either these entries curve strongly, or parameters outside the pattern reach them.
        is_suspect = self._reaching(is_doubted) & is_moved
        is_other = is_moved & ~is_suspect
        if entries.change(*probe.only(is_other, entries.x))[is_doubted].any():
            is_suspect = is_moved
        self._measure_singly(entries, stencil, is_suspect)
        return not is_wrong(_MOST_TRUNCATION).any()

    def is_reached(self, is_moved: Array) -> Array:
        """For each entry, whether it has a derivative by any of these parameters."""
        return self._magnitudes(is_moved) > 0

    def _magnitudes(self, vector: Array) -> Array:
        """|matrix| · |vector|"""
        sizes = abs(self.matrix.data) * np.repeat(abs(vector), np.diff(self.matrix.indptr))
        return np.bincount(self.matrix.indices, sizes, minlength=len(self._terms))

    def _allowance(self, entries: Entries, probe: Stencil, truncation: float) -> Array:
        """For each entry's error in the probe, to which each of its derivatives adds."""
        sizes = abs(entries.values) + self._magnitudes(abs(probe.up) + abs(probe.down))
        # An entry outside the pattern has no derivatives to be wrong, so it may not move at all.
        rounding = _ROUNDINGS * np.finfo(float).eps * sizes * np.sqrt(self._terms)
        return rounding + truncation * self._magnitudes(probe.widths) if truncation else rounding

    def _reaching(self, is_chosen: Array) -> Array:
        """For each parameter, whether the pattern has it reach any of these entries."""
        so_far = np.concatenate([[0], np.cumsum(is_chosen[self.matrix.indices])])
        return np.diff(so_far[self.matrix.indptr]) > 0

    def _measure_groups(self, entries: Entries, stencil: Stencil, is_wanted: Array) -> None:
        """Renew these columns within the pattern, by one difference for each group."""
        widths = stencil.widths
        for is_member, places, owners in self._groups:
            is_moved = is_member & is_wanted
            if is_moved.any():
                change = entries.change(*stencil.only(is_moved, entries.x))
                is_renewed = is_moved[owners]
                renewed = places[is_renewed]
                rows = self.matrix.indices[renewed]
                self.matrix.data[renewed] = change[rows] / widths[owners[is_renewed]]

    def _measure_singly(self, entries: Entries, stencil: Stencil, is_wanted: Array) -> None:
        """Renew these columns by a difference for each, which may add to the pattern."""
        old = self.matrix
        rows = np.split(old.indices, old.indptr[1:-1])
        slopes = np.split(old.data, old.indptr[1:-1])
        parameters = np.arange(len(rows))
        widths = stencil.widths
        for k in parameters[is_wanted]:
            change = entries.change(*stencil.only(parameters == k, entries.x))
            is_in_pattern = change != 0
            is_in_pattern[rows[k]] = True
            rows[k] = np.flatnonzero(is_in_pattern)
            slopes[k] = change[rows[k]] / widths[k]

        starts = np.cumsum([0, *map(len, rows)])
        parts = np.concatenate(slopes), np.concatenate(rows), starts
        self.matrix = self._sparse.csc_array(parts, shape=old.shape)
        if self.matrix.nnz > old.nnz:
            self._groups = _grouped(rows, entry_count=old.shape[0])
            self._terms = np.bincount(self.matrix.indices, minlength=old.shape[0])


def _grouped(rows: list[Array], entry_count: int) -> list[_Group]:
    """Put each parameter in the first group that reaches none of its `rows`."""
    count = len(rows)
    is_taken = np.zeros((1, entry_count), bool)  # by each group, and by an empty one at the end
    numbers = np.zeros(count, int)
    for k, reached in enumerate(rows):
        numbers[k] = is_taken[:, reached].any(1).argmin()
        is_taken[numbers[k], reached] = True
        if is_taken[-1].any():
            is_taken = np.concatenate([is_taken, np.zeros((1, entry_count), bool)])

    owners = np.repeat(np.arange(count), [len(reached) for reached in rows])
    group_of_place = numbers[owners]
    order = np.argsort(group_of_place, kind="stable")
    by_group = np.split(order, np.cumsum(np.bincount(group_of_place))[:-1])
    return [_Group(numbers == g, places, owners[places]) for g, places in enumerate(by_group)]
