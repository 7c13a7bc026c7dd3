"""A sensor of any size, on the time loop that is compiled for the model's own.

Compiling for a new size would stall a live loop. But outputs with independent noises can be taken
in turn, so `update_in_blocks` decorrelates them and hands the loop p at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from sqrtkf_kernels.staging import Call, Target, recipe

from .._base.numbers import Array
from .._run.engine import Code
from .._run.system import System
from .split_updates import Update
from .staged import IN_BLOCKS, update_in_blocks


@cache
def blocks_code(dtype: np.dtype) -> Code:
    source = recipe(update_in_blocks, Target(dtype.name))
    source.optimised_kernel  # noqa: B018  (a draft would stop a live loop later)
    return Code(source, IN_BLOCKS)


def bind_in_blocks(
    update: Update,
    arrays: dict[str, Array],
    p: int,
    bind: Callable[[Update, dict[str, Array]], Call],
) -> Call:
    """As `bind`, which gets an update of p outputs. A failure may leave the state half updated."""
    inputs = update.system.inputs
    n, dtype = inputs["H"].shape[-1], update.y.dtype
    shapes = {"y": (p,), "H": (p, n), "R": (p, p), "d": (p,)}
    block = {name: np.zeros((1, 1, *shape), dtype) for name, shape in shapes.items()}
    squares = np.zeros((1, 1))
    system = System(inputs | {name: block[name] for name in "HRd"}, exact=False)
    loop = bind(Update(system, block["y"][0, 0]), arrays | {"squares": squares})

    arguments = {
        "y": update.y[None, None],
        **{name: inputs[name] for name in "HRd"},
        **{f"block_{name}": block[name] for name in "yHR"},
        "block_squares": squares,
        "links": np.array([[loop.addresses]], np.int64),
    }
    if "squares" in arrays:
        arguments["squares"] = arrays["squares"]
    return blocks_code(dtype).bind(arguments).keeping(loop)
