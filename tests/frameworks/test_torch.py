"""What only PyTorch has."""

import numpy as np
import pytest
import torch

import sqrtkf
from sqrtkf.torch import loglik
from support import assert_close, problem

Y = np.random.default_rng(0).normal(size=(2, 10, 1))
F = np.array([[0.5, 0.3], [-0.2, 0.8]])
REST = {"H": [1, 0], "Q": 1, "R": 1, "P0": 1}


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def expected():
    return sqrtkf.gradient(sqrtkf.Model(F=F, **REST), Y)


@pytest.mark.parametrize("correlated", [False, True])
def test_its_own_gradient_check(correlated):
    arguments, y = problem(steps=4, correlated=correlated)

    def function(y, *values):
        return loglik(y, **dict(zip(arguments, values, strict=True)))

    at = [leaf(values) for values in (y, *arguments.values())]
    assert torch.autograd.gradcheck(function, at, check_forward_ad=True, check_batched_grad=True)


def test_tensors_that_are_not_contiguous():
    transposed = leaf(F.T.copy())
    y = torch.tensor(Y.repeat(2, 1))[:, ::2]
    Q = torch.tensor(1.0).expand(2)
    loglik(y, **REST | {"F": transposed.T, "Q": Q}).sum().backward()
    assert_close(transposed.grad.T, expected().F)


def test_changes_in_place_after_the_call():
    start, y, H = leaf(F), torch.tensor(Y), np.array([1.0, 0])
    matrix = start.clone()
    value = loglik(y, **REST | {"F": matrix, "H": H})
    for changed in (matrix, y, H, value):
        changed *= 2
    value.sum().backward()
    assert_close(start.grad, 2 * expected().F)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_no_gradient_is_computed_before_backward(mode, batches):
    matrix = leaf(F)
    with mode():
        value = loglik(Y, F=matrix, **REST)
    assert value.requires_grad == (mode is torch.enable_grad)
    assert_close(value.detach(), expected().loglik)
    assert batches == [("value", 2)]


def test_a_factor_follows_its_parameter():
    L = torch.nn.Parameter(torch.eye(2))
    arguments = REST | {"F": F, "Q": sqrtkf.Factor(L)}
    optimiser = torch.optim.SGD([L], lr=0.01)
    costs = []
    for _ in range(3):
        optimiser.zero_grad()
        cost = -loglik(Y, **arguments).sum()
        cost.backward()
        optimiser.step()
        costs.append(cost.item())
    assert costs[0] > costs[1] > costs[2]


def test_a_second_backward_pass_is_refused():
    matrix = leaf(F)
    total = loglik(Y, F=matrix, **REST).sum() + (matrix**2).sum()
    (slope,) = torch.autograd.grad(total, matrix, create_graph=True)
    assert_close(slope.detach(), expected().F + 2 * F)
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        torch.autograd.grad(slope.sum(), matrix)


def test_within_a_compiled_function():
    matrix = leaf(F)
    total = torch.compile(lambda F: 2 * loglik(Y, F=F, **REST).sum(), backend="aot_eager")
    total(matrix).backward()
    assert_close(matrix.grad, 2 * expected().F)
