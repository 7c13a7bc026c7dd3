"""These tests need JAX, PyTorch and NumPyro, so only `make frameworks` runs them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
import torch

import sqrtkf.jax
import sqrtkf.torch
from sqrtkf._frameworks import evaluation

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # compiling takes most of the time


class Framework(NamedTuple):
    loglik: Any
    xp: Any
    array: Any
    grad: Any
    jacfwd: Any
    jacrev: Any
    vmap: Any
    compiled: Any


_FRAMEWORKS = {
    "jax": Framework(
        loglik=sqrtkf.jax.loglik,
        xp=jax.numpy,
        array=jax.numpy.asarray,
        grad=jax.grad,
        jacfwd=jax.jacfwd,
        jacrev=jax.jacrev,
        vmap=jax.vmap,
        compiled=jax.jit,
    ),
    "torch": Framework(
        loglik=sqrtkf.torch.loglik,
        xp=torch,
        array=lambda values: torch.from_numpy(np.array(values)),
        grad=torch.func.grad,
        jacfwd=torch.func.jacfwd,
        jacrev=torch.func.jacrev,
        vmap=torch.func.vmap,
        compiled=partial,
    ),
}


@pytest.fixture(params=_FRAMEWORKS)
def fw(request):
    """Each framework under the same names."""
    return _FRAMEWORKS[request.param]


@pytest.fixture
def batches(monkeypatch):
    """Notes each batch that the library runs: what it computes, and for how many series."""
    noted = []
    loglik, gradients_of = evaluation.loglik, evaluation.gradients_of

    def noted_loglik(*arguments):
        found = loglik(*arguments)
        noted.append(("value", np.size(found)))
        return found

    def noted_gradients(*arguments):
        found = gradients_of(*arguments)
        noted.append((" ".join(sorted(found.stacks)), len(found.loglik)))
        return found

    monkeypatch.setattr(evaluation, "loglik", noted_loglik)
    monkeypatch.setattr(evaluation, "gradients_of", noted_gradients)
    return noted
