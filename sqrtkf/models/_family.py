"""Parts that add up to a model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, identity, read_finite
from .._model.model import Model

if TYPE_CHECKING:
    from ._part import Part

MOST_STATES = 1000
"""A step costs up to n³, and a diffuse start takes n steps. Beyond this a fit would take days."""

Placed = tuple[str, tuple[slice, ...], Array]
"""An argument's name, a place in its last axes, and the block that is added there."""


class Family:
    """Models with named parameters. Add parts with `+`; their states follow one another."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = tuple(parts)
        check_states(sum(len(part.states) for part in self.parts), "the sum of these parts")

    def __add__(self, other: Any) -> Family:
        return Family(self.parts + other.parts) if isinstance(other, Family) else NotImplemented

    def __radd__(self, other: Any) -> Family:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters, in the order that `build` takes."""
        return distinct([name for part in self.parts for name in part.parameters])

    def for_outputs(self, p: int) -> Family:
        """The family for data with this many outputs, on which some parts' parameters depend."""
        for part in self.parts:
            if p > 1 and not part.takes_many_outputs:
                raise ModelError(
                    f"{type(part).__name__} is for one output, and y has {p}; "
                    "give separate series the shape (B, T, 1)"
                )
        return Family([part.with_outputs(p) for part in self.parts])

    def build(self, params: Any) -> Model:
        """The model for these parameters, or a batch of models for a row of them each."""
        values = np.atleast_1d(read_finite("params", params).values)
        family, count = self, values.shape[-1]
        if all(part.takes_many_outputs for part in self.parts):
            sizes = (self.for_outputs(p) for p in range(1, count + 1))
            family = next((each for each in sizes if len(each.names) >= count), self)
        if values.ndim > 2 or count != len(family.names):
            raise ModelError(f"params must be {', '.join(family.names)}; got shape {values.shape}")
        return model_of(family, values)

    def __repr__(self) -> str:
        return " + ".join(type(part).__name__ for part in self.parts)


def check_states(count: int, what: str) -> None:
    if count > MOST_STATES:
        raise ModelError(
            f"{what} needs {count} states, and a family may have {MOST_STATES}; a long season "
            "takes few of them as harmonics, as in Seasonal(period, harmonics=10)"
        )


def periods_of(family: Family) -> list[float]:
    return [period for part in family.parts for period in part.periods]


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """A name that comes again gets a number."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return tuple(numbered)


def at_end(place: tuple[slice, ...]) -> Any:
    return ..., *place


def shares(family: Family, values: Array) -> Iterator[tuple[Part, Array]]:
    """Each part with its own parameters."""
    start = 0
    for part in family.parts:
        yield part, values[..., start : (start := start + len(part.parameters))]


def placed(family: Family, params: Array) -> list[Placed]:
    found: list[Placed] = []
    n, m, whole = 0, 0, slice(None)
    for part, own in shares(family, params):
        blocks = part.blocks(own)
        states = slice(n, n := n + len(part.states))
        noises = slice(m, m := m + (blocks["Q"].shape[-1] if "Q" in blocks else 0))
        places: dict[str, tuple[slice, ...]] = {"F": (states, states), "G": (states, noises)}
        places.update(H=(whole, whole, states), Q=(noises,), R=(whole,))
        found += [(name, places[name], block) for name, block in blocks.items()]
    return found


def state_names(family: Family) -> tuple[str, ...]:
    return distinct([name for part in family.parts for name in part.states])


def diffuse_mask(family: Family) -> Array:
    masks = [np.full(len(part.states), part.is_diffuse, bool) for part in family.parts]
    return np.concatenate(masks)


def model_of(family: Family, params: Array) -> Model:
    """For parameters that are known to have the right shape."""
    blocks, names = placed(family, params), state_names(family) or None
    return assembled(blocks, params.shape[:-1], diffuse_mask(family), names)


def assembled(
    blocks: list[Placed], lead: tuple[int, ...], diffuse: Array, names: Any = None
) -> Model:
    """Blocks that depend on the parameters have the `lead` axes of a batch."""
    # A model needs a state and a noise, if only ones that play no part.
    n, m = max(len(diffuse), 1), max([1] + [at[0].stop for name, at, _ in blocks if name == "Q"])
    steps = max([1] + [block.shape[-3] for name, _, block in blocks if name == "H"])
    p = max(block.shape[-2 if name == "H" else -1] for name, _, block in blocks if name in "HR")
    varying = {name for name, at, block in blocks if block.ndim > len(at)}
    shapes = {"F": (n, n), "G": (n, m), "H": (steps, p, n), "Q": (m,), "R": (p,)}
    whole: Any = {name: np.zeros(lead * (name in varying) + shapes[name]) for name in shapes}
    for name, at, block in blocks:
        whole[name][at_end(at)] += block
    for name in varying - {"H"}:
        if name in "QR":
            whole[name] = whole[name][..., None] * identity(shapes[name][0])
        whole[name] = whole[name][:, None]
    if whole["H"].shape == (1, p, n):
        whole["H"] = whole["H"][0]
    mask = diffuse if diffuse.any() else False
    return Model(**whole, P0="stationary", diffuse=mask, state_names=names)
