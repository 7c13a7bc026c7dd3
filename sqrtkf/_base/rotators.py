"""The rotators on offer, by name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Generic, TypeVar

from sqrtkf_kernels.rotator import Rotator
from sqrtkf_kernels.rotators import BUILT_IN

from .errors import ModelError, check_choice

Entry = TypeVar("Entry")
Registered = TypeVar("Registered", bound=Rotator | type[Rotator])


class Names(Mapping[str, Entry], Generic[Entry]):
    """A live, read-only view: iterate for the names, index for the objects."""

    def __init__(self, entries: dict[str, Entry]) -> None:
        self._entries = entries

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(tuple(self._entries))

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(tuple(self))


_rotators = {rotator.name: rotator for rotator in BUILT_IN}
ROTATORS: Mapping[str, Rotator] = Names(_rotators)


def register_rotator(rotator: Registered) -> Registered:
    """Offer a `Rotator` under its `name`. This also works as a class decorator."""
    instance = _checked_rotator(rotator)
    name = instance.name
    if not isinstance(name, str) or not name:
        raise ModelError(f"rotator {instance!r} needs a name to be registered under")
    if name == "auto" or any(name == built_in.name for built_in in BUILT_IN):
        raise ModelError(f"the rotator name {name!r} is taken; choose another")
    _rotators[name] = instance
    return rotator


def _checked_rotator(rotator: Any) -> Rotator:
    instance = rotator() if isinstance(rotator, type) and issubclass(rotator, Rotator) else rotator
    if not isinstance(instance, Rotator):
        raise ModelError(f"rotator must be a name or a sqrtkf.Rotator; got {rotator!r}")
    if not (instance.is_staged or callable(instance.kernel)):
        raise ModelError(f"rotator {instance!r} needs a kernel(A, rows) compiled by numba.njit")
    return instance


def find_rotator(choice: Any) -> Any:
    """The rotator for an option's value, or None for "auto"."""
    if isinstance(choice, Rotator | type):
        return _checked_rotator(choice)
    check_choice("rotator", choice, ("auto", *_rotators))
    return _rotators.get(choice)


def check_precision(rotator: Rotator | None, precision: str) -> None:
    if precision == "extended" and rotator is not None and not rotator.is_staged:
        raise ModelError(
            f"rotator {rotator.name!r} works on NumPy arrays, so it has no extended precision; "
            "a built-in one has"
        )
