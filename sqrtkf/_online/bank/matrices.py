"""The arguments of a bank's calls, as stacks (tracks or 1, 1, ...) of the working type."""

from __future__ import annotations

from typing import Any

import numpy as np

from sqrtkf_kernels.cholesky import Verdict, cholesky_stack
from sqrtkf_kernels.double_double import DoubleDouble, in_precision_of

from ..._base.errors import ModelError
from ..._base.numbers import Array, converted, read_numbers
from ..._model.covariances import CovarianceForm, Diagonal, Factor, lower_factors, numbers_of
from ..._model.shapes import shaped, written_out
from ..arguments import complex_in_real_filter, converted_y

_DEFINITE = int(Verdict.DEFINITE)


class Reader:
    """For one call, which names the tracks with these ids."""

    __slots__ = ("_dtype", "_extended", "ids")

    def __init__(self, ids: Array, dtype: np.dtype, extended: bool) -> None:
        self.ids = ids
        self._dtype = dtype
        self._extended = extended

    def vectors(self, name: str, given: Any, size: int, count: int | None = None) -> Array:
        """(count, size), of any count by default. They may hold NaN."""
        values = self._numbers(name, given)
        if values.ndim != 2 or values.shape[1] != size:
            values = _as_rows(name, values, size)
        if count is not None and len(values) != count:
            raise ModelError(f"{name} has {len(values)} rows, and {count} tracks are named")
        if values.dtype != self._dtype:
            values = converted_y(values, self._dtype)
        return np.ascontiguousarray(values)

    def matrix(self, name: str, given: Any, entry: tuple[int, ...]) -> Array:
        """Also a vector, whose `entry` has one axis."""
        return converted(name, self._stack(name, self._numbers(name, given), entry), self._dtype)

    def factor(self, name: str, given: Any, size: int) -> Any:
        """The lower factors of covariances in any form. They are extended if the bank is."""
        if type(given) is Diagonal and not self._extended:
            return self._diagonal_factors(name, given.v, size)
        is_plain = not isinstance(given, CovarianceForm)
        values, single = read_numbers(name, given) if is_plain else numbers_of(given)
        values = self._numbers(name, values)
        if isinstance(given, Diagonal):
            values = self._variances(name, values, size)[..., None] * np.eye(size)
        is_factor = isinstance(given, Factor)
        width = values.shape[-1] if is_factor and values.ndim > 1 else size
        stack = self._stack(name, values, (size, width)).astype(np.result_type(values, float))
        return converted(name, self._factors(name, stack, is_factor, single), self._dtype)

    def _numbers(self, name: str, given: Any) -> Array:
        values = read_numbers(name, given).values
        if values.dtype.kind == "c" and self._dtype.kind != "c":
            raise complex_in_real_filter(name)
        return values

    def _stack(self, name: str, values: Array, entry: tuple[int, ...]) -> Array:
        is_for_each = values.ndim == len(entry) + 1
        if is_for_each and values.shape == (len(self.ids), *entry):
            stack = values[:, None]
        elif written_out(name, values.shape, entry) == entry:
            stack = shaped(name, values, (1, 1, *entry))
        else:
            hint = ""
            if name in ("Q", "R", "P0") and values.shape == (len(self.ids), entry[0]):
                hint = f"; for variances of each track write Diagonal({name})"
            raise ModelError(
                f"{name} must have shape {entry}, or {(len(self.ids), *entry)} for the tracks "
                f"named; got {values.shape}{hint}"
            )
        return self.finite(name, stack, is_for_each)

    def finite(self, name: str, stack: Array, is_for_each: bool) -> Array:
        is_finite = np.isfinite(stack)
        if np.count_nonzero(is_finite) < stack.size:
            place = is_finite.reshape(len(stack), -1).all(1).argmin()
            subject = f"track {self.ids[place]}: " if is_for_each else ""
            raise ModelError(f"{subject}{name} must be finite")
        return stack

    def _variances(self, name: str, v: Array, size: int) -> Array:
        if v.shape not in ((len(self.ids), size), (size,), ()):
            raise ModelError(
                f"a Diagonal for {name} must have shape ({size},), or ({len(self.ids)}, {size}) "
                f"for the tracks named; got {v.shape}"
            )
        return v if v.ndim else np.full(size, v)

    def _diagonal_factors(self, name: str, v: Array, size: int) -> Array:
        v = self._variances(name, v, size)
        factors = np.zeros((len(v) if v.ndim == 2 else 1, 1, size, size))
        factors.reshape(len(factors), -1)[:, :: size + 1] = np.sqrt(v)
        return factors if self._dtype.char == "d" else converted(name, factors, self._dtype)

    def _factors(self, name: str, stack: Array, is_factor: bool, single: bool | None) -> Any:
        """A doubtful covariance is factored alone, so that it changes no bit of its neighbours'."""
        if not (is_factor or self._extended):
            factors, verdict = cholesky_stack(np.ascontiguousarray(stack), single)
            if verdict == _DEFINITE:
                return factors
        given: Any = DoubleDouble(stack) if self._extended else stack
        if len(stack) == 1 or is_factor:
            return lower_factors(name, given, is_factor, single)[0]
        factors = in_precision_of(given, np.empty_like(stack))
        for place, track in enumerate(self.ids.tolist()):
            own = slice(place, place + 1)
            try:
                factors[own], _ = lower_factors(name, given[own], is_factor, single)
            except ModelError as error:
                raise ModelError(f"track {track}: {error}") from None
        return factors


def _as_rows(name: str, values: Array, size: int) -> Array:
    """No rows may have any shape, one needs no axis, and neither do entries of size 1."""
    is_one = values.shape in ((size,), (size, 1)) or (size == 1 and values.ndim < 2)
    are_columns = values.shape[1:] == (size, 1)
    if not (is_one or are_columns or values.shape[:1] == (0,)):
        raise ModelError(f"{name} must have a row of {size} for each; got shape {values.shape}")
    return values.reshape(-1, size)
