"""What is settled before a run begins, and how a shortcut has its say in that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from .._base.numbers import Numbers, number_type_of
from .._model.parts import Parts, extended_parts
from .launcher import LaunchWrapper
from .options import Options
from .plan import Purpose, plan_for
from .system import Prior, System, system_of


class Setup:
    """The plain plan for a model and its data, which each of the `shortcuts` then gets to change.

    A `prior` takes the place of the model's.
    """

    __slots__ = ("_prior", "_system", "parts", "plan", "wrappers", "y")

    def __init__(
        self,
        parts: Parts,
        y: Numbers,
        options: Options,
        purpose: Purpose,
        prior: Prior | None,
        shortcuts: Sequence[Shortcut],
    ) -> None:
        self.plan = plan = plan_for(parts.form, y.values.shape, number_type_of(y), options, purpose)
        self.parts = extended_parts(parts) if plan.extended else parts
        self.y = y.values[plan.y_shape.new_axes]
        self.wrappers: list[LaunchWrapper] = []
        self._prior = prior
        self._system: System | None = None
        if options.shortcuts:
            for offer in shortcuts:
                offer(self)

    @property
    def system(self) -> System:
        """It is packed when it is first read, so that a shortcut can pack it otherwise."""
        if self._system is None:
            plan = self.plan
            self._system = system_of(self.parts, plan.dtype, plan.reduced, plan.steps)
        return self._system

    @system.setter
    def system(self, system: System) -> None:
        self._system = system

    @property
    def prior(self) -> Prior:
        return self._prior or self.system.prior


Shortcut: TypeAlias = Callable[[Setup], None]
"""Tests whether it applies. If so it adds its wrapper, and may adapt the plan or set the system."""
