"""A slow, obvious filter and smoother in many digits. It shares no code with the product.

Matrices are NumPy arrays of mpmath's numbers. The model is

    x+ = F x + c + G u,    y = H x + d + v,    cov(u) = Q,    cov(v) = R,    cov(u, v) = S.

With `forgetting`, the smoother's fields have no meaning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import mpmath
import numpy as np

KAPPA = mpmath.mpf(10) ** 60
"""Stands for an infinite variance, to 60 digits."""
_DIGITS_FOR_KAPPA = 200
"""A diffuse start cancels terms as large as κ², so it gets this many more digits."""
_DOUBLINGS = 50
"""The stationary covariance sums 2⁵⁰ steps."""
_LOGLIK_STEP = 2.0**-83
"""Of a central difference. It is a power of 2, so that scaling by it is exact."""
_JACOBIAN_STEP = 2.0**-70
"""Likewise."""


# Matrices.


def exact(values: Any) -> Any:
    """The same numbers as mpmath's."""
    values = np.asarray(values)
    values = values.astype(complex if np.iscomplexobj(values) else float)
    return np.frompyfunc(mpmath.mpmathify, 1, 1)(values.astype(object))


def adjoint(matrix: Any) -> Any:
    """The conjugate transpose, written ' in the equations."""
    return np.frompyfunc(lambda z: z.conjugate(), 1, 1)(matrix).T


def cholesky(matrix: Any) -> Any:
    """The lower L with L L' = matrix."""
    L = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j]
        if j > 0:
            column = column - L[j:, :j] @ adjoint(L[j, :j])
        L[j:, j] = column / mpmath.sqrt(mpmath.re(column[0]))
    return L


def inverse(lower: Any) -> Any:
    """Of a lower triangular matrix, by forward substitution."""
    X = exact(np.eye(len(lower)))
    for i in range(len(lower)):
        if i > 0:
            X[i] = X[i] - lower[i, :i] @ X[:i]
        X[i] = X[i] / lower[i, i]
    return X


def _rounded(value: Any, is_complex: bool) -> Any:
    """In double precision, with infinity for what is of the order of κ."""
    values = np.array(value, object).astype(complex)
    huge = abs(values) > float(KAPPA) ** 0.75
    values[huge] = np.copysign(np.inf, values[huge].real)
    return values if is_complex else values.real


class _Gaussian(NamedTuple):
    mean: Any
    cov: Any


# Linear models.


class _Matrices(NamedTuple):
    """The model in one step."""

    F: Any
    G: Any
    H: Any
    Q: Any
    R: Any
    S: Any
    c: Any
    d: Any
    forgetting: Any


class _Step(NamedTuple):
    """What the filter finds in one step."""

    predicted: _Gaussian
    filtered: _Gaussian
    next_state: _Gaussian
    innovations: Any
    standardized: Any
    gain: Any
    loglik: Any
    # For the smoother.
    closed_loop: Any
    score: Any
    information: Any


def solve(y: Any, digits: int = 50, diffuse: Any = None, **model: Any) -> dict[str, Any]:
    """Every field of a result, by name. Matrices are (r, c) or (T, r, c); y is (T, p)."""
    fields = _exact_fields(y, digits, diffuse, model, moves={})
    is_complex = _is_complex(y, model)
    return {name: _rounded(value, is_complex) for name, value in fields.items()}


def directional_derivative(
    y: Any, moves: dict[str, Any], diffuse: Any = None, **model: Any
) -> float:
    """The log-likelihood's derivative along these moves of the arguments, by a difference."""

    def loglik(step: float) -> Any:
        scaled = {name: step * move for name, move in moves.items()}
        return _exact_fields(y, digits=80, diffuse=diffuse, model=model, moves=scaled)["loglik"]

    difference = mpmath.fsub(loglik(_LOGLIK_STEP), loglik(-_LOGLIK_STEP), exact=True)
    return float(difference) / (2 * _LOGLIK_STEP)


def _is_complex(y: Any, model: dict[str, Any]) -> bool:
    return any(np.iscomplexobj(values) for values in (y, *model.values()))


def _exact_fields(
    y: Any, digits: int, diffuse: Any, model: dict[str, Any], moves: dict[str, Any]
) -> dict[str, Any]:
    """For the model with `moves` added to its arguments."""
    y = np.asarray(y)
    is_complex = _is_complex(y, model)
    if diffuse is not None:
        digits += _DIGITS_FOR_KAPPA
    with mpmath.workdps(digits):
        arguments = _exact_arguments(model, moves, p=y.shape[1])
        state = _prior(arguments, diffuse)
        steps = []
        for t, measured in enumerate(y):
            step = _filter_step(_matrices_at(t, arguments), state, measured, is_complex)
            steps.append(step)
            state = step.next_state
        smoothed, lag_one_covs = _smooth(steps, n=len(state.mean))
        return {
            "predicted_mean": [step.predicted.mean for step in steps],
            "predicted_cov": [step.predicted.cov for step in steps],
            "filtered_mean": [step.filtered.mean for step in steps],
            "filtered_cov": [step.filtered.cov for step in steps],
            "smoothed_mean": [estimate.mean for estimate in smoothed],
            "smoothed_cov": [estimate.cov for estimate in smoothed],
            "lag_one_cov": lag_one_covs[:-1],
            "innovations": [step.innovations for step in steps],
            "standardized": [step.standardized for step in steps],
            "gain": [step.gain for step in steps],
            "logliks": [step.loglik for step in steps],
            "next_state_mean": state.mean,
            "next_state_cov": state.cov,
            "loglik": sum(step.loglik for step in steps),
        }


def _exact_arguments(model: dict[str, Any], moves: dict[str, Any], p: int) -> dict[str, Any]:
    """With defaults for those left out, and without P0 if it is "stationary"."""
    n = np.shape(model["F"])[-1]
    m = np.shape(model["Q"])[-1]
    defaults = {
        "G": np.eye(n),
        "S": np.zeros((m, p)),
        "c": np.zeros(n),
        "d": np.zeros(p),
        "x0": np.zeros(n),
        "forgetting": np.ones(()),
    }
    return {
        name: exact(value) + exact(moves.get(name, 0))
        for name, value in (defaults | model).items()
        if not isinstance(value, str)
    }


def _prior(arguments: dict[str, Any], diffuse: Any) -> _Gaussian:
    if "P0" in arguments:
        P = arguments["P0"]
    else:
        P = _stationary(arguments["F"], arguments["G"], arguments["Q"])
    if diffuse is not None:
        known = ~np.asarray(diffuse)
        P = P * np.outer(known, known) + exact(np.diag(~known)) * KAPPA
    return _Gaussian(arguments["x0"], P)


def _stationary(F: Any, G: Any, Q: Any) -> Any:
    """P = Σ Fᵏ G Q G' Fᵏ'. Each round doubles the number of terms."""
    P = G @ Q @ adjoint(G)
    power = F
    for _ in range(_DOUBLINGS):
        P = P + power @ P @ adjoint(power)
        power = power @ power
    return P


def _matrices_at(t: int, arguments: dict[str, Any]) -> _Matrices:
    now = {}
    for name in _Matrices._fields:
        values = arguments[name]
        rank = 1 if name in ("c", "d") else 2
        now[name] = values[t] if np.ndim(values) > rank else values
    return _Matrices(**now)


def _filter_step(model: _Matrices, predicted: _Gaussian, y: Any, is_complex: bool) -> _Step:
    """The covariance filter, on the outputs that are not missing."""
    x, P = predicted
    F, G, Q, c = model.F, model.G, model.Q, model.c
    seen = ~np.isnan(y)
    H = model.H[seen]
    R = model.R[np.ix_(seen, seen)]
    S = model.S[:, seen]
    d = model.d[seen]

    e = exact(y[seen]) - H @ x - d  # e = y - H x - d
    Reh = cholesky(R + H @ P @ adjoint(H))  # Re = R + H P H' = Reh Reh'
    Reh_inverse = inverse(Reh)
    Re_inverse = adjoint(Reh_inverse) @ Reh_inverse
    white = Reh_inverse @ e

    K = P @ adjoint(H) @ Re_inverse  # K = P H' Re⁻¹
    xf = x + K @ e  # xf = x + K e
    Pf = P - K @ H @ P  # Pf = P - K H P

    Kp = (F @ P @ adjoint(H) + G @ S) @ Re_inverse  # Kp = (F P H' + G S) Re⁻¹
    next_x = F @ x + c + Kp @ e  # x+ = F x + c + Kp e
    # P+ = F P F' + G Q G' - Kp Re Kp'
    next_P = F @ P @ adjoint(F) + G @ Q @ adjoint(G) - Kp @ Reh @ adjoint(Kp @ Reh)
    if model.forgetting != 1:
        # Given y, the error of xf moves on by F - G S R⁻¹ H. Its share of P+ is divided by λ.
        moves = F
        if S.any():
            Rh_inverse = inverse(cholesky(R))
            moves = F - G @ S @ adjoint(Rh_inverse) @ Rh_inverse @ H
        next_P = next_P + moves @ Pf @ adjoint(moves) * (1 / model.forgetting - 1)

    return _Step(
        predicted=predicted,
        filtered=_Gaussian(xf, Pf),
        next_state=_Gaussian(next_x, next_P),
        innovations=_for_all_outputs(e, seen, missing=np.nan),
        standardized=_for_all_outputs(white, seen, missing=np.nan),
        gain=_for_all_outputs(K, seen, missing=0),
        loglik=_log_density(Reh, white, is_complex),
        closed_loop=F - Kp @ H,  # A = F - Kp H
        score=adjoint(H) @ Re_inverse @ e,  # H' Re⁻¹ e
        information=adjoint(H) @ Re_inverse @ H,  # H' Re⁻¹ H
    )


def _for_all_outputs(values: Any, seen: Any, missing: float) -> Any:
    """From values whose last axis is for the outputs that were seen."""
    full = np.full((*values.shape[:-1], len(seen)), missing, object)
    full[..., seen] = values
    return full


def _log_density(Reh: Any, white: Any, is_complex: bool) -> Any:
    """-½ Σ (log 2πσ² + w²), or -Σ (log πσ² + |w|²) if complex, for the diagonal σ of Reh."""
    share = 1 if is_complex else 0.5
    volume = mpmath.pi if is_complex else 2 * mpmath.pi
    total = mpmath.mpf(0)
    for sigma, w in zip(np.diag(Reh), white, strict=True):
        variance = abs(sigma) ** 2
        if variance > KAPPA**0.5:  # the diffuse likelihood leaves out log κ
            variance /= KAPPA
        total += mpmath.log(volume * variance) + abs(w) ** 2
    return -share * total


def _smooth(steps: list[_Step], n: int) -> tuple[list[_Gaussian], list[Any]]:
    """Each step's state and cov(x+, x) given all of y, by Bryson and Frazier's recursion."""
    identity = exact(np.eye(n))
    r = exact(np.zeros(n))
    N = exact(np.zeros((n, n)))
    smoothed = []
    lag_one_covs = []
    for step in reversed(steps):
        x, P = step.predicted
        A = step.closed_loop
        lag_one_covs.append((identity - step.next_state.cov @ N) @ A @ P)  # (I - P+ N+) A P
        r = step.score + adjoint(A) @ r  # r = H' Re⁻¹ e + A' r+
        N = step.information + adjoint(A) @ N @ A  # N = H' Re⁻¹ H + A' N+ A
        smoothed.append(_Gaussian(x + P @ r, P - P @ N @ P))  # xs = x + P r, Ps = P - P N P
    return smoothed[::-1], lag_one_covs[::-1]


def regression(
    y: Any, F: Any, H: Any, R: Any, digits: int = 100, step: int = -1
) -> tuple[Any, Any]:
    """A step's smoothed mean and covariance from a flat start, for one output and Q = 0.

    Then y = X x0 + v, where row t of X is H Fᵗ, and least squares gives x0.
    """
    with mpmath.workdps(digits):
        F = exact(F)
        rows = [exact(H)[0]]
        for _ in y[1:]:
            rows.append(rows[-1] @ F)
        X = np.array(rows)
        W = inverse(cholesky(adjoint(X) @ X))  # W' W = (X' X)⁻¹
        root = np.linalg.matrix_power(F, step % len(y)) @ adjoint(W)
        mean = root @ W @ (adjoint(X) @ exact(y[:, 0]))  # Fᵗ (X' X)⁻¹ X' y
        cov = root @ adjoint(root) * exact(R)[0, 0]  # Fᵗ (X' X)⁻¹ Fᵗ' R
        return _rounded(mean, is_complex=False), _rounded(cov, is_complex=False)


# Nonlinear models, which are real: x+ = f(x) + u and y = h(x) + v.

_Function = Callable[[Any], Any]
_Sigma = tuple[float, float, float]
"""The unscented transform's α, β and κ."""


class _Moments(NamedTuple):
    """Of g(x), for a Gaussian x."""

    mean: Any
    cov: Any
    cross: Any
    """cov(x, g(x))"""


class _Transition(NamedTuple):
    filtered: _Gaussian
    next_state: _Gaussian
    smoother_gain: Any


def nonlinear(
    y: Any, f: _Function, h: _Function, sigma: _Sigma | None, x0: Any, P0: Any, Q: Any, R: Any
) -> dict[str, Any]:
    """The textbook extended filter and smoother, or the unscented for sigma = (α, β, κ).

    The functions take and give arrays of mpmath's numbers.
    """
    with mpmath.workdps(60):
        state = _Gaussian(exact(x0), exact(P0))
        transitions = []
        loglik: Any = 0
        for measured in y:
            filtered, log_density = _update(state, _moments(h, state, sigma), exact(R), measured)
            loglik += log_density
            transition = _predict(filtered, _moments(f, filtered, sigma), exact(Q))
            transitions.append(transition)
            state = transition.next_state
        smoothed = _smooth_transitions(transitions, last=state)
        fields = {
            "loglik": loglik,
            "filtered.mean": [transition.filtered.mean for transition in transitions],
            "smoothed.mean": [estimate.mean for estimate in smoothed],
            "filtered.cov": [transition.filtered.cov for transition in transitions],
            "smoothed.cov": [estimate.cov for estimate in smoothed],
        }
        return {name: _rounded(value, is_complex=False) for name, value in fields.items()}


def _update(predicted: _Gaussian, of_h: _Moments, R: Any, y: Any) -> tuple[_Gaussian, Any]:
    """The filtered state, and the log density of y."""
    x, P = predicted
    seen = ~np.isnan(y)
    Reh = cholesky((of_h.cov + R)[np.ix_(seen, seen)])  # Re = cov(h) + R = Reh Reh'
    Reh_inverse = inverse(Reh)
    white = Reh_inverse @ (exact(y[seen]) - of_h.mean[seen])  # w = Reh⁻¹ (y - mean(h))
    K = of_h.cross[:, seen] @ Reh_inverse.T  # K = cov(x, h) Reh⁻ᵀ
    filtered = _Gaussian(x + K @ white, P - K @ K.T)  # xf = x + K w, Pf = P - K K'
    terms = [
        mpmath.log(2 * mpmath.pi * sigma * sigma) + w * w  # log 2πσ² + w²
        for sigma, w in zip(np.diag(Reh), white, strict=True)
    ]
    return filtered, -sum(terms) / 2


def _predict(filtered: _Gaussian, of_f: _Moments, Q: Any) -> _Transition:
    next_state = _Gaussian(of_f.mean, of_f.cov + Q)  # x+ = mean(f), P+ = cov(f) + Q
    Ph_inverse = inverse(cholesky(next_state.cov))
    J = of_f.cross @ Ph_inverse.T @ Ph_inverse  # J = cov(x, f) P+⁻¹
    return _Transition(filtered, next_state, smoother_gain=J)


def _smooth_transitions(transitions: list[_Transition], last: _Gaussian) -> list[_Gaussian]:
    """Rauch, Tung and Striebel's recursion, from the state after the last step."""
    xs, Ps = last
    smoothed = []
    for filtered, next_state, J in reversed(transitions):
        xs = filtered.mean + J @ (xs - next_state.mean)  # xs = xf + J (xs+ - x+)
        Ps = filtered.cov + J @ (Ps - next_state.cov) @ J.T  # Ps = Pf + J (Ps+ - P+) J'
        smoothed.append(_Gaussian(xs, Ps))
    return smoothed[::-1]


def _moments(g: _Function, state: _Gaussian, sigma: _Sigma | None) -> _Moments:
    return _linearised(g, state) if sigma is None else _unscented(g, state, sigma)


def _linearised(g: _Function, state: _Gaussian) -> _Moments:
    """By the Jacobian J of g at the mean."""
    x, P = state
    moves = exact(np.eye(len(x)) * _JACOBIAN_STEP)
    J = np.array([(g(x + move) - g(x - move)) / (2 * _JACOBIAN_STEP) for move in moves]).T
    return _Moments(mean=g(x), cov=J @ P @ J.T, cross=P @ J.T)


def _unscented(g: _Function, state: _Gaussian, sigma: _Sigma) -> _Moments:
    """By g at the mean, and at the mean ± each column of the factor of (n + λ) P."""
    x, P = state
    n = len(x)
    alpha, beta, kappa = map(mpmath.mpf, sigma)
    scale = alpha**2 * (n + kappa)  # n + λ
    columns = cholesky(P * scale).T
    moves = np.vstack([exact(np.zeros(n)), columns, -columns])
    values = np.array([g(x + move) for move in moves])

    mean_weights = np.array([1 - n / scale] + [1 / (2 * scale)] * (2 * n))
    cov_weights = mean_weights.copy()
    cov_weights[0] += 1 - alpha**2 + beta
    mean = mean_weights @ values
    deviations = values - mean
    return _Moments(
        mean=mean,
        cov=deviations.T * cov_weights @ deviations,
        cross=moves.T * cov_weights @ deviations,
    )
