"""How f and h are linearised: by their Jacobians or at sigma points, and how many times."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import ModelError, check_choice, check_count
from .._base.numbers import Array
from .._base.pickles import public_class
from .staged.description import Setting
from .staged.unscented import MOST_ATTEMPTS


@public_class
@dataclass(frozen=True)
class Unscented:
    """The scaled unscented transform. It needs beta · n + alpha² · kappa ≥ 0, and no downdate."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        numbers = self.alpha, self.beta, self.kappa
        if not all(isinstance(x, Real) and math.isfinite(x) for x in numbers) or self.alpha <= 0:
            raise ModelError(f"alpha must be positive, and beta and kappa finite; got {numbers}")


_DEFAULT = Unscented()
_TRANSFORMS = {"ekf": None, "ukf": _DEFAULT, "ckf": Unscented(alpha=1, beta=0, kappa=0)}


class Method(NamedTuple):
    sigma: Unscented | None
    """What places the sigma points, or None for the extended filter."""
    iterations: int

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> Method:
        sigma = options.get("method", "ukf")
        if not isinstance(sigma, Unscented):
            check_choice("method", sigma, _TRANSFORMS)
            sigma = _TRANSFORMS[sigma]
        iterations = check_count("iterations", options.get("iterations", 1), least=1)
        return cls(sigma, iterations)

    def numbers(self, n: int) -> Array:
        """The kernel's argument "method", for n states."""
        sigma = self.sigma or _DEFAULT
        beta_term = sigma.beta * n
        kappa_term = sigma.alpha**2 * sigma.kappa
        if n + sigma.kappa <= 0 or beta_term + kappa_term < 0:
            raise ModelError(
                f"{self.sigma} can give an indefinite covariance for n = {n}; "
                "it needs n + kappa > 0 and beta · n + alpha² · kappa ≥ 0"
            )
        reach = sigma.alpha * math.sqrt(n + sigma.kappa)
        settings = {
            Setting.REACH: reach,
            Setting.CENTRE_SHARE: 1 - math.sqrt(beta_term + kappa_term) / reach,
            Setting.BETA_TERM: beta_term,
            Setting.KAPPA_TERM: kappa_term,
            Setting.ATTEMPTS: MOST_ATTEMPTS,
            Setting.ITERATIONS: self.iterations,
        }
        return np.array([[[settings[name] for name in Setting]]])
