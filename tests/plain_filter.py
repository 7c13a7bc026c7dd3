"""The textbook Kalman filter in a framework's own operations. It shares no code with sqrtkf."""

import math

import numpy as np


def plain_loglik(fw, diffuse, y, F, G, H, Q, R, S, c, d, x0, P0):
    """For one series. All but the prior have an entry for each step.

    The state is x + X δ, where δ has the `diffuse` states, which are integrated out at the end.
    """
    xp = fw.xp
    x, X, P = x0, fw.array(np.eye(len(x0))[:, list(diffuse)]), P0
    total = information = score = 0
    for t in range(len(y)):
        # A missing output becomes a zero with unit variance that nothing else is related to.
        seen = xp.where(xp.isnan(y[t]), 0, xp.ones_like(y[t]))
        Ht = seen[:, None] * H[t]
        e = seen * (xp.nan_to_num(y[t]) - H[t] @ x - d[t])
        E = Ht @ X
        Re = Ht @ P @ Ht.T + seen[:, None] * R[t] * seen + xp.diag(1 - seen)
        inverse = xp.linalg.inv(Re)
        log_det = seen.sum() * math.log(2 * math.pi) + xp.linalg.slogdet(Re)[1]
        total = total - (log_det + e @ inverse @ e) / 2
        information = information + E.T @ inverse @ E
        score = score + E.T @ inverse @ e
        K = (F[t] @ P @ Ht.T + G[t] @ S[t] * seen) @ inverse
        x = F[t] @ x + c[t] + K @ e
        X = F[t] @ X - K @ E
        P = F[t] @ P @ F[t].T + G[t] @ Q[t] @ G[t].T - K @ Re @ K.T
    if not diffuse:
        return total
    explained = score @ xp.linalg.inv(information) @ score
    return total + (explained - xp.linalg.slogdet(information)[1]) / 2


def long_run(fw, F, noise, c):
    """The mean and the covariance of x = F x + c + w, where w has the covariance `noise`."""
    n = len(F)
    mean = fw.xp.linalg.inv(fw.array(np.eye(n)) - F) @ c
    on_both_sides = (F[:, None, :, None] * F[None, :, None, :]).reshape(n * n, n * n)
    cov = fw.xp.linalg.inv(fw.array(np.eye(n * n)) - on_both_sides) @ noise.reshape(-1)
    return mean, cov.reshape(n, n)
