"""A family is a sum of parts, and a part is a family of one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .._base.errors import ModelError
from .._base.numbers import Array, read_finite
from .._model.model import Model
from ._blocks import Block, assembled
from ._reduced import ReducedForm
from ._transforms import free_variance, guessed_variance, variance

MOST_STATES = 1000
"""A step costs up to n³, and a diffuse start takes n steps. Beyond this a fit would take days."""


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
        return family_of([part.with_outputs(p) for part in self.parts])

    def build(self, params: Any) -> Model:
        """The model for these parameters, or a batch of models for a row of them each."""
        values = np.atleast_1d(read_finite("params", params).values)
        count = values.shape[-1]
        family = self._for_parameters(count)
        if values.ndim > 2 or count != len(family.names):
            raise ModelError(f"params must be {', '.join(family.names)}; got shape {values.shape}")
        return model_of(family, values)

    def _for_parameters(self, count: int) -> Family:
        """Without data, only the count of parameters can tell that of the outputs."""
        if all(part.takes_many_outputs for part in self.parts):
            for p in range(1, count + 1):
                family = self.for_outputs(p)
                if len(family.names) >= count:
                    return family
        return self

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Part(Family):
    """A family of one part. The search runs on free numbers, which `constrained` maps from.

    `constrained` and `blocks` take numbers with any leading axes. They must be analytic, since
    `fit` finds their derivatives by a complex step. It also records them, and `reduced_form`, on
    arrays of objects.
    """

    states: Sequence[str] = ()
    is_diffuse: bool | Sequence[bool] = True
    takes_many_outputs = False

    def __init__(self) -> None:
        super().__init__([self])

    def __repr__(self) -> str:
        return type(self).__name__

    @property
    def label(self) -> str:
        return type(self).__name__.lower()

    @property
    def parameters(self) -> list[str]:
        raise NotImplementedError

    @property
    def settings(self) -> tuple[Hashable, ...]:
        """With its class, they decide all that depends on the parameters. Recordings go by them."""
        return ()

    @property
    def periods(self) -> list[float]:
        """Of its seasons, in steps."""
        return []

    @property
    def capped(self) -> list[bool]:
        """For each free number, whether its tanh sets a root that is held within `MARGIN`."""
        return [name.startswith("damping.") for name in self.parameters]

    @property
    def guessed_starts(self) -> int:
        """How many runs start from `guesses`. More are needed where local maxima abound."""
        return 2

    @property
    def arma_coefficients(self) -> int:
        """How many degrees of freedom its fit takes from the test of Ljung and Box."""
        return 0

    def blocks(self, params: Array) -> dict[str, Array]:
        """Any of F, G, H, c, d and the variances Q and R. H has an axis for the steps, or of 1."""
        raise NotImplementedError

    def reduced_form(self, params: Array) -> ReducedForm | None:
        """What it adds to y, if that is one output and the same in every step. Regressors aside."""
        return None

    def constrained(self, free: Array, scale: Array) -> Array:
        """The parameters for these free numbers. By default all are variances.

        `scale` (..., p) is the size of the data's changes from one step to the next.
        """
        return variance(free, scale)

    def unconstrained(self, params: Array, scale: Array) -> Array:
        """The inverse of `constrained`, which is not finite out of its reach.

        By default it is right for the variances, whatever their units.
        """
        units = self.constrained(np.full_like(params, np.arcsinh(1)), scale)
        return np.arcsinh(np.sqrt(params / units))  # type: ignore[no-any-return]

    def holding(self, places: tuple[int, ...]) -> Part:
        """The same part, in which no other parameter depends on these free numbers."""
        return self

    def admits(self, params: Array) -> Array | bool:
        """Whether rows that `constrained` has given make valid models. Most parts' always do."""
        return True

    def plain_starts(self) -> list[Any]:
        """Rows of free numbers to try, whatever the data."""
        return [[free_variance(share)] * len(self.parameters) for share in (0.5, 0.1)]

    def starts(self, y: Array, scale: Array) -> list[Any]:
        """The same where steps are dear, for y (B, T, p). A try may have a row for each series."""
        return self.plain_starts()

    def guesses(self, uniform: Array) -> Array:
        """Free numbers all over the plausible ones, from as many that are even between 0 and 1.

        The search starts from the best of them too. By default all are variances.
        """
        return guessed_variance(uniform)

    def with_outputs(self, p: int) -> Part:
        return self

    def check_data(self, y: Array, index: Any) -> None:
        """Refuse data that does not suit."""

    def ahead(self, steps: int, X: Any) -> Part:
        """The part for the steps after the data."""
        return self

    def simplified(self, y: Array) -> tuple[Part, Array] | None:
        """If it stands alone: a cheaper part and data, whose likelihood differs by a constant."""
        return None


def family_of(parts: Sequence[Part]) -> Family:
    """A lone part is its own family."""
    return parts[0] if len(parts) == 1 else Family(parts)


def check_states(count: int, what: str) -> None:
    if count > MOST_STATES:
        raise ModelError(
            f"{what} needs {count} states, and a family may have {MOST_STATES}; a long season "
            "takes few of them as harmonics, as in Seasonal(period, harmonics=10)"
        )


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """The names, with a number after any that comes again."""
    if len(set(names)) == len(names):
        return tuple(names)
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return tuple(numbered)


def periods_of(family: Family) -> list[float]:
    return [period for part in family.parts for period in part.periods]


def state_names(family: Family) -> tuple[str, ...]:
    return distinct([name for part in family.parts for name in part.states])


def diffuse_mask(family: Family) -> Array:
    mask: list[bool] = []
    for part in family.parts:
        own = part.is_diffuse
        mask += [own] * len(part.states) if isinstance(own, bool) else own
    return np.array(mask, bool)


def parameter_count(family: Family) -> int:
    return sum(len(part.parameters) for part in family.parts)


def variance_mask(family: Family) -> Array:
    """Of the parameters."""
    return np.array(
        [name.startswith("sigma2") for part in family.parts for name in part.parameters]
    )


def capped_mask(family: Family) -> list[bool]:
    """Of the free numbers."""
    return [is_capped for part in family.parts for is_capped in part.capped]


def by_part(family: Family, values: Array) -> Iterator[tuple[Part, Array]]:
    """Each part, with its own slice of the family's parameters or free numbers."""
    start = 0
    for part in family.parts:
        stop = start + len(part.parameters)
        yield part, values[..., start:stop]
        start = stop


def blocks_of(family: Family, params: Array) -> list[Block]:
    """The parts' states follow one another, as do their noises. All share the outputs."""
    found = []
    states = noises = slice(0, 0)
    steps = outputs = slice(None)
    for part, own_params in by_part(family, params):
        blocks = part.blocks(own_params)
        noise_count = blocks["Q"].shape[-1] if "Q" in blocks else 0
        states = slice(states.stop, states.stop + len(part.states))
        noises = slice(noises.stop, noises.stop + noise_count)
        places: dict[str, tuple[slice, ...]] = {
            "F": (states, states),
            "G": (states, noises),
            "H": (steps, outputs, states),
            "Q": (noises,),
            "R": (outputs,),
            "c": (states,),
            "d": (outputs,),
        }
        found += [Block(name, places[name], values) for name, values in blocks.items()]
    return found


def model_of(family: Family, params: Array) -> Model:
    """`Family.build`, for parameters that are known to have the right shape."""
    return assembled(
        blocks_of(family, params),
        batch_shape=params.shape[:-1],
        diffuse=diffuse_mask(family),
        state_names=state_names(family) or None,
    )
