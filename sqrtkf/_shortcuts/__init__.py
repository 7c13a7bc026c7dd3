"""Quicker ways to the same numbers, each with its own test of when it applies."""

from __future__ import annotations

from typing import Any

from .._model.model import Model
from .._run.options import Options
from .._run.plan import Purpose
from .._run.runner import Runner
from .._run.setup import Shortcut
from .._run.system import Prior
from .adaptive.wrapper import offer_adaptive
from .condensed.wrapper import offer_condensed
from .pieces.wrapper import offer_pieces
from .sparse.wrapper import offer_sparse
from .wide.wrapper import offer_wide

SHORTCUTS: tuple[Shortcut, ...] = (
    offer_wide,
    offer_adaptive,
    offer_sparse,
    offer_condensed,
    offer_pieces,
)
"""Each sees the plan as those before it have left it, and its wrapper goes around theirs."""


def linear_runner(
    model: Model,
    y: Any,
    options: Options,
    purpose: Purpose = Purpose.OTHER,
    prior: Prior | None = None,
) -> Runner:
    return Runner(model, y, options, purpose, prior, SHORTCUTS)
