"""The modes' probabilities, which stay in logarithms, and the mixtures of their states."""

from __future__ import annotations

import math
from collections.abc import Callable

from sqrtkf_kernels.linkage import Link, Rotate
from sqrtkf_kernels.staging import (
    Cell,
    Condition,
    Matrix,
    Number,
    Record,
    Size,
    maximum,
    minimum,
    rarely,
    select,
    span,
    target,
    total,
    when,
)
from sqrtkf_kernels.sweep import Sweep

from .arguments import (
    ARGUMENTS,
    Estimate,
    Sizes,
    double,
    keep,
    kept_estimate,
    mode_estimate,
    of_mode,
    stored_estimate,
    time,
    vector,
)

Components = Callable[[Size, Size], Estimate]
"""Gives a mixture's estimate for one mode, from the mode and n."""


def is_possible(mode: Size) -> Condition:
    return vector("log_probabilities")[mode] > -math.inf


def reweigh() -> None:
    """Bayes' rule, after each mode has made an update since `keep`."""
    logs = vector("log_probabilities")
    best = Cell(double(-math.inf))
    worst = Cell(double(math.inf))
    for mode in span(0, logs.rows):
        with when(is_possible(mode)):
            best.value = maximum(best.value, _loglik_of(mode))
            worst.value = minimum(worst.value, _loglik_of(mode))

    loglik = Cell(best.value)
    with when(worst.value < best.value):  # otherwise, as in a gap, y tells nothing of the mode
        for mode in span(0, logs.rows):
            # An outlier's likelihood is so small that adding it whole would round the prior away.
            logs[mode] += _loglik_of(mode) - best.value
        loglik.value += _normalise(logs)
    logliks = vector("logliks")
    logliks[0] += loglik.value
    logliks[1] = loglik.value


def _loglik_of(mode: Size) -> Number:
    return of_mode(mode, "loglik", "double")[0]


def _place_of_largest(values: Record) -> Size:
    place = Cell(0)
    for k in span(1, values.rows):
        place.value = select(values[k] > values[place.value], k, place.value)
    return place.value


def _normalise(logs: Record) -> Number:
    """Make the exponentials add up to 1, and give the logarithm of their former sum.

    If that sum is zero they stay as they are.
    """
    largest = logs[_place_of_largest(logs)]
    log_sum = Cell(largest)
    with when(largest > -math.inf):
        ratios = total(0, logs.rows, lambda k: (logs[k] - largest).elementary("exp"), double(0.0))
        excess = ratios.elementary("log")
        for k in span(0, logs.rows):
            logs[k] = (logs[k] - largest) - excess
        log_sum.value += excess
    return log_sum.value


def mix(link: Link) -> None:
    """`keep`, and then take the probabilities and each mode's start through the Markov chain."""
    sizes = Sizes.read()
    keep()
    before = vector("kept_log_probabilities")
    shares = vector("shares")
    log_transitions = ARGUMENTS.stream("log_transitions").at(0, 0, sizes.modes, sizes.modes)
    for new in span(0, sizes.modes):
        for old in span(0, sizes.modes):
            shares[old] = before[old] + log_transitions[old, new]
        log_probability = _normalise(shares)
        vector("log_probabilities")[new] = log_probability
        with rarely(log_probability == -math.inf):
            # Nothing leads to this mode. It follows the others, since alone it might diverge.
            shares.assign(before)
        _match_moments(link, kept_estimate, shares, out=mode_estimate(new, sizes.n))


def combine(link: Link) -> None:
    """Write the filter's results at the present step of the outputs."""
    sizes = Sizes.read()
    logs = vector("log_probabilities")
    step = time()
    _match_moments(link, mode_estimate, logs, out=stored_estimate("", step, sizes.n))
    probabilities = ARGUMENTS.stream("probabilities").at(0, step, sizes.modes)
    for mode in span(0, sizes.modes):
        probabilities[mode] = logs[mode].elementary("exp")
    ARGUMENTS.stream("last_loglik").at(0, step, 1)[0] = vector("logliks")[1]


def _match_moments(link: Link, components: Components, log_shares: Record, out: Estimate) -> None:
    """The mean x and the factor of a mixture with the shares μ.

    The factor is the triangle of [√μ_j Ph_j ..., √μ_j (x_j - x) ...].
    """
    modes, n = Sizes.read()
    rotate = Rotate(link, ARGUMENTS.scalar("rotator"))
    A = Matrix.new(n, modes * (n + 1))
    w = rotate.weights(A.columns)
    root_shares = Matrix.new(modes, real=True)
    for mode in span(0, modes):
        root_shares[mode] = (log_shares[mode] * 0.5).elementary("exp").to_working()

    for mode in span(0, modes):
        own = components(mode, n)
        for j in span(0, n):
            w[mode * n + j] = own.weights[j]
            for i in span(0, n):
                A[i, mode * n + j] = own.root[i, j] * root_shares[mode]
        w[modes * n + mode] = 1.0
    centre = components(_place_of_largest(log_shares), n).mean
    _spread_of_means(A[:, modes * n :], components, root_shares, centre, out.mean)

    rotate(Sweep.dense(A, w, count=n))
    out.root.assign(A[:, :n])
    for j in span(0, n):
        out.weights[j] = w[j]


def _spread_of_means(
    spread: Matrix, components: Components, root_shares: Matrix, centre: Record, mean: Record
) -> None:
    """Fill in the `mean` x, and the columns √μ_j (x_j - x).

    Differences are from the `centre`, which is the likeliest mode's mean. So angles stay on its
    turn, and what all modes agree on stays exact.
    """
    n, modes = spread.rows, spread.columns
    for i in span(0, n):
        shift = Cell(centre[i] * 0.0)
        for mode in span(0, modes):
            difference = _wrapped(components(mode, n).mean[i] - centre[i], state=i)
            spread[i, mode] = difference
            shift.value += difference * root_shares[mode].abs2()
        mean[i] = centre[i] + shift.value
        for mode in span(0, modes):
            spread[i, mode] = (spread[i, mode] - shift.value) * root_shares[mode]


def _wrapped(difference: Number, state: Size) -> Number:
    if target().is_complex:  # only a real model has angles
        return difference
    turns = (difference * (0.5 / math.pi) + 0.5).floor()
    return select(vector("is_angle")[state] > 0, difference - turns * (2 * math.pi), difference)
