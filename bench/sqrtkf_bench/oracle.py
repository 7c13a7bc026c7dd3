"""A slow, obvious filter and smoother in many digits. It shares no code with the product."""

from types import SimpleNamespace
from typing import Any

import mpmath
import numpy as np

KAPPA = mpmath.mpf(10) ** 60
"""Stands for an infinite variance, to 60 digits."""


def exact(values: Any) -> Any:
    values = np.asarray(values)
    values = values.astype(complex if np.iscomplexobj(values) else float)
    return np.frompyfunc(mpmath.mpmathify, 1, 1)(values.astype(object))


def h(matrix: Any) -> Any:
    return np.frompyfunc(lambda z: z.conjugate(), 1, 1)(matrix).T


def cholesky(matrix: Any) -> Any:
    L = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - L[j:, :j] @ h(L[j, :j]) if j else matrix[:, 0]
        L[j:, j] = rest / mpmath.sqrt(mpmath.re(rest[0]))
    return L


def inverse(lower: Any) -> Any:
    X = exact(np.eye(len(lower)))
    for i in range(len(lower)):
        X[i] = (X[i] - lower[i, :i] @ X[:i] if i else X[i]) / lower[i, i]
    return X


def solve(y: Any, digits: int = 50, diffuse: Any = None, **model: Any) -> dict[str, Any]:
    """Every field of a result, by name. Matrices are (r, c) or (T, r, c); y is (T, p)."""
    fields, is_complex = _solved(y, digits, diffuse, model, {})
    return {name: _rounded(value, is_complex) for name, value in fields.items()}


def slope(y: Any, moves: dict[str, Any], diffuse: Any = None, **model: Any) -> float:
    """Of the log-likelihood along these moves of the arguments, by a difference over 2e-25."""
    up, down = (
        _solved(y, 80, diffuse, model, {name: h * move for name, move in moves.items()})[0][
            "loglik"
        ]
        for h in (2.0**-83, -(2.0**-83))
    )
    return float(mpmath.fsub(up, down, exact=True)) * 2.0**82


def _solved(
    y: Any, digits: int, diffuse: Any, model: dict[str, Any], moves: dict[str, Any]
) -> tuple[dict[str, Any], bool]:
    y = np.asarray(y)
    (T, p), n, m = y.shape, np.shape(model["F"])[-1], np.shape(model["Q"])[-1]
    zeros = {"S": (m, p), "c": n, "d": p, "x0": n}
    given = {"G": np.eye(n), **{name: np.zeros(shape) for name, shape in zeros.items()}, **model}
    is_complex = any(np.iscomplexobj(a) for a in (y, *given.values()))
    with mpmath.workdps(digits + 200 * (diffuse is not None)):
        given = {
            name: exact(value) + exact(moves.get(name, 0))
            for name, value in given.items()
            if not isinstance(value, str)
        }
        x, P = given.pop("x0"), given.pop("P0") if "P0" in given else _stationary(given)
        if diffuse is not None:
            known = ~np.asarray(diffuse)
            P = P * np.outer(known, known) + exact(np.diag(~known)) * KAPPA
        steps = []
        for t in range(T):
            now = {k: a[t] if a.ndim > (1 if k in "cd" else 2) else a for k, a in given.items()}
            steps.append(_step(SimpleNamespace(**now), x, P, y[t], is_complex))
            x, P = steps[-1].next_mean, steps[-1].next_cov
        _smooth(steps, n)
        fields: dict[str, Any] = {name: [getattr(step, name) for step in steps] for name in _FIELDS}
        fields["lag_one_cov"] = fields["lag_one_cov"][:-1]
        fields.update(next_state_mean=x, next_state_cov=P, loglik=sum(fields["logliks"]))
        return fields, is_complex


def _stationary(given: dict[str, Any]) -> Any:
    power, P = given["F"], given["G"] @ given["Q"] @ h(given["G"])
    for _ in range(50):
        power, P = power @ power, P + power @ P @ h(power)
    return P


def regression(
    y: Any, F: Any, H: Any, R: Any, digits: int = 100, step: int = -1
) -> tuple[Any, Any]:
    """A step's smoothed mean and covariance from a flat start, for one output and Q = 0."""
    with mpmath.workdps(digits):
        F, rows = exact(F), [exact(H)[0]]
        for _ in y[1:]:
            rows.append(rows[-1] @ F)
        X = np.array(rows)
        whiten = inverse(cholesky(h(X) @ X))
        root = np.linalg.matrix_power(F, step % len(y)) @ h(whiten)
        mean = root @ whiten @ (h(X) @ exact(y[:, 0]))
        return _rounded(mean, False), _rounded(root @ h(root) * exact(R)[0, 0], False)


_FIELDS = (
    "predicted_mean", "predicted_cov", "filtered_mean", "filtered_cov", "smoothed_mean",
    "smoothed_cov", "lag_one_cov", "innovations", "standardized", "gain", "logliks",
)  # fmt: skip


def _step(now: SimpleNamespace, x: Any, P: Any, y: Any, is_complex: bool) -> SimpleNamespace:
    seen = ~np.isnan(y)
    step = SimpleNamespace(predicted_mean=x, predicted_cov=P)
    H, R, S = now.H[seen], now.R[np.ix_(seen, seen)], now.S[:, seen]
    e = exact(y[seen]) - H @ x - now.d[seen]
    root = cholesky(R + H @ P @ h(H))
    whiten = inverse(root)
    white, Re_inverse = whiten @ e, h(whiten) @ whiten
    gain, Kp = P @ h(H) @ Re_inverse, (now.F @ P @ h(H) + now.G @ S) @ Re_inverse
    step.filtered_mean, step.filtered_cov = x + gain @ e, P - gain @ H @ P
    step.next_mean = now.F @ x + now.c + Kp @ e
    step.next_cov = now.F @ P @ h(now.F) + now.G @ now.Q @ h(now.G) - Kp @ root @ h(Kp @ root)
    step.innovations, step.standardized = (np.full(len(y), np.nan, object) for _ in range(2))
    step.gain = np.zeros((len(x), len(y)), object)
    step.innovations[seen], step.standardized[seen], step.gain[:, seen] = e, white, gain
    share, volume = (1, mpmath.pi) if is_complex else (0.5, 2 * mpmath.pi)
    variances = [abs(entry) ** 2 for entry in np.diag(root)]
    variances = [v / KAPPA if v > KAPPA**0.5 else v for v in variances]
    terms = (mpmath.log(volume * v) + abs(w) ** 2 for v, w in zip(variances, white, strict=True))
    step.logliks = -share * sum(terms, mpmath.mpf(0))
    step.closed_loop = now.F - Kp @ H
    step.score, step.information = h(H) @ Re_inverse @ e, h(H) @ Re_inverse @ H
    return step


def _smooth(steps: list[SimpleNamespace], n: int) -> None:
    """Bryson and Frazier's adjoint recursion."""
    r, N = exact(np.zeros(n)), exact(np.zeros((n, n)))
    for step in reversed(steps):
        P, A, later_cov = step.predicted_cov, step.closed_loop, step.next_cov
        step.lag_one_cov = (exact(np.eye(n)) - later_cov @ N) @ A @ P
        r, N = step.score + h(A) @ r, step.information + h(A) @ N @ A
        step.smoothed_mean, step.smoothed_cov = step.predicted_mean + P @ r, P - P @ N @ P


def nonlinear(
    y: Any, f: Any, h_: Any, sigma: Any, x0: Any, P0: Any, Q: Any, R: Any
) -> dict[str, Any]:
    """The textbook extended filter and smoother, or the unscented for sigma = (α, β, κ).

    The functions take and give arrays of mpmath's numbers.
    """
    with mpmath.workdps(60):
        x, P, Q, R = map(exact, (x0, P0, Q, R))
        steps: list[Any] = []
        total: Any = 0
        for measured in y:
            seen = ~np.isnan(measured)
            mean, cov, cross = _moments(h_, x, P, sigma)
            whiten = inverse(root := cholesky((cov + R)[np.ix_(seen, seen)]))
            white, gain = whiten @ (exact(measured[seen]) - mean[seen]), cross[:, seen] @ h(whiten)
            total -= (
                sum(
                    mpmath.log(2 * mpmath.pi * r * r) + e * e
                    for r, e in zip(np.diag(root), white, strict=True)
                )
                / 2
            )
            filtered = x + gain @ white, P - gain @ h(gain)
            x, cov, cross = _moments(f, *filtered, sigma)
            whiten = inverse(cholesky(P := cov + Q))
            steps.append((*filtered, x, P, cross @ h(whiten) @ whiten))
        smoothed = [(x, P)]
        for mean, cov, later, later_cov, gain in reversed(steps):
            x, P = smoothed[0]
            smoothed.insert(0, (mean + gain @ (x - later), cov + gain @ (P - later_cov) @ h(gain)))
        fields = {"loglik": total}
        for k, part in enumerate(("mean", "cov")):
            fields[f"filtered.{part}"], fields[f"smoothed.{part}"] = (
                [s[k] for s in each] for each in (steps, smoothed[:-1])
            )
        return {name: _rounded(value, False) for name, value in fields.items()}


def _moments(g: Any, x: Any, P: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """The mean and covariance of g(x), and cov(x, g)."""
    n = len(x)
    if sigma is None:
        steps = exact(np.eye(n) * 2.0**-70)
        J = np.array([(g(x + step) - g(x - step)) * 2.0**69 for step in steps]).T
        return g(x), J @ P @ J.T, P @ J.T
    alpha, beta, kappa = map(mpmath.mpf, sigma)
    spread = alpha**2 * (n + kappa)
    moves = cholesky(P * spread).T
    moves = np.vstack([moves[:1] * 0, moves, -moves])
    weights = np.array([1 - n / spread] + [1 / (2 * spread)] * 2 * n)
    values = np.array([g(x + move) for move in moves])
    mean = weights @ values
    weights[0] += 1 - alpha**2 + beta
    return mean, (values - mean).T * weights @ (values - mean), moves.T * weights @ (values - mean)


def _rounded(value: Any, is_complex: bool) -> Any:
    values = np.array(value, object).astype(complex)
    huge = abs(values) > float(KAPPA) ** 0.75
    values[huge] = np.copysign(np.inf, values[huge].real)
    return values if is_complex else values.real
