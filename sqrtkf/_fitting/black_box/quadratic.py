"""A quadratic model of the cost, in whitened coordinates where it curves alike in every direction.

Along the axes a narrow ridge looks like a peak, and correlated parameters look undetermined.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.numbers import Array
from .neighbourhood import Neighbourhood
from .objective import Objective

_LEAST_CURVATURE = 0.02
"""As a share of the target difference. Less may be the error of the differences."""
_STRETCHES = 7
"""How often the steps may be stretched along faint directions, each time by up to about 30."""
_SHORTENINGS = 40
"""How often a step may be quartered to keep the cost finite, before it is given up."""
_LEAST_RISE = 0.1
"""Far out, a direction that rises by less than this share of its promise was only noise."""
_MOST_RISE = 30
"""One that rises by this multiple of its promise is the tangent of a bent valley."""
_VALLEY_STEPS = 4
"""Newton steps down the side of such a valley."""
_LEAST_SHARE_OF_FLAT = 0.01
"""A flat direction moves the parameters whose entries exceed this share of its largest."""
_COARSE_STEP = 1e-3
"""As a share of a parameter. It is long enough to leave a dip in the noise."""
_PROBES = np.array([-1, -0.57, -0.21, 0, 0.33, 0.71, 1])
"""Places within a step at which to look for noise. They are uneven, lest it be periodic."""
_CUBIC_FIT = np.vander(_PROBES, 4) @ np.linalg.pinv(np.vander(_PROBES, 4))
"""It takes values at the probes to those of their least-squares cubic."""


class QuadraticModel:
    """cost(x + steps · z) ≈ value + gradient · z + ½ Σ curvatures z²

    The columns of `steps` move only the free parameters. Each curvature is made positive.
    """

    def __init__(self, cost: Objective, near: Neighbourhood) -> None:
        self._cost = cost
        self._near = near
        self.x = near.x + near.inward
        if cost(self.x) == math.inf:
            self.x = near.x
        self.value = cost(self.x)
        self.steps, self.gradient, eigenvalues = self._diagonalise()
        self.is_curved = eigenvalues > _LEAST_CURVATURE
        self._curvatures = near.target_difference * np.maximum(abs(eigenvalues), _LEAST_CURVATURE)

    def _diagonalise(self) -> tuple[Array, Array, Array]:
        """Steps along the Hessian's eigenvectors, the gradient along them, and the eigenvalues.

        Those are in units of the target difference. While some are faint, the steps are stretched
        to bring all to 1, and the Hessian is measured again.
        """
        near = self._near
        # These lengths have been tried already, so their values serve again.
        steps = np.diag(abs(near.steps))[:, near.free]
        earlier: tuple[Array, Array] | None = None
        for _ in range(_STRETCHES):
            steps, has_room = self._feasible(steps)
            if earlier is not None and has_room:
                gradient, hessian = self._cost.remeasured(self.x, steps, *earlier)
            else:
                gradient, hessian = self._cost.gradient_and_hessian(self.x, steps)
            eigenvalues, vectors = np.linalg.eigh(hessian / near.target_difference)
            principal_steps = steps @ vectors
            sizes = abs(eigenvalues)
            is_faint = sizes < _LEAST_CURVATURE * max(sizes.max(initial=0) / 10, 1)
            if not is_faint.any() or not has_room:
                break
            shrinkage = np.maximum(sizes, 1e-3)
            steps = principal_steps / np.sqrt(shrinkage)
            earlier = np.diag(near.target_difference * eigenvalues / shrinkage), is_faint
        return principal_steps, vectors.T @ gradient, eigenvalues

    def _feasible(self, steps: Array) -> tuple[Array, bool]:
        """The steps, shortened until the cost is finite either way, and whether all had room."""
        steps = steps.copy()
        has_room = True
        for step in steps.T:
            for _ in range(_SHORTENINGS):
                if max(self._cost(self.x + step), self._cost(self.x - step)) < math.inf:
                    break
                step *= 0.25
                has_room = False
            else:
                step *= 0.0
        return steps, has_room

    @property
    def cov_root(self) -> Array:
        """A factor of the inverse Hessian. Its columns are moves of one standard deviation."""
        return self.steps / np.sqrt(self._curvatures)

    @property
    def newton_gain(self) -> float:
        """What a Newton step promises."""
        return float(self.gradient @ (self.gradient / self._curvatures)) / 2

    def newton_point(self, share: float = 1.0) -> Array:
        """Where this share of a Newton step leads. The last step keeps out of flat directions."""
        is_far = self.newton_gain > self._near.tolerance
        gradient = np.where(self.is_curved | is_far, self.gradient, 0.0)
        return (self.x - self.steps @ (share * gradient / self._curvatures)).clip(*self._near.box)

    def noise(self) -> float:
        """The scatter of the cost close by, or further out if this is only a dip in the noise.

        Such a dip is very narrow for the size of a parameter, and not deep beside its neighbours.
        """
        near = self._near
        is_narrow = 30 * near.scales < _COARSE_STEP * abs(self.x)
        for k in np.flatnonzero(near.free & is_narrow):
            axis = np.eye(len(self.x))[k]
            rises = self._rises(axis * (_COARSE_STEP * self.x[k]))
            scatter = _scatter(rises)
            least = rises[_PROBES != 0].min()
            has_lower_neighbour = least < -near.tolerance
            is_shallow = least < 0.3 * rises.max() < 3 * scatter
            if has_lower_neighbour or is_shallow:
                return scatter
        half_mean_step = self.steps.sum(1) / (2 * max(self.steps.shape[1], 1))
        return _scatter(self._rises(half_mean_step))

    def _rises(self, step: Array) -> Array:
        return np.array([self._cost(self.x + place * step) for place in _PROBES]) - self.value

    def survey(self) -> tuple[list[Array], bool]:
        """Look much further out than the differences did.

        Gives the points looked at, and whether the curvature was there at all. A direction that
        lies along a bent valley no longer counts as curved, and its points are on the valley floor.
        """
        points: list[Array] = []
        is_smooth = True
        cov_root = self.cov_root
        reach = min(30 * math.sqrt(self._near.target_difference), 1.0)  # in standard deviations
        moves, _ = self._feasible(reach * cov_root)
        for k, move in enumerate(moves.T):
            ends = [self.x + move, self.x - move]
            length = abs(move).sum() / abs(cov_root[:, k]).sum()
            rise = (sum(map(self._cost, ends)) - 2 * self.value) / length**2  # the model says 1
            if self.is_curved[k] and rise < _LEAST_RISE:
                is_smooth = False
            self.is_curved[k] &= rise < _MOST_RISE
            if self.is_curved[k]:
                points += ends
            else:
                points += [self._valley_floor(end, along=k) for end in ends]
        return points, is_smooth

    def _valley_floor(self, x: Array, along: int) -> Array:
        """Newton's method from x, in the curved directions but one."""
        across = self.is_curved.copy()
        across[along] = False
        steps = self.steps[:, across]
        for _ in range(_VALLEY_STEPS):
            if self._cost(x) == math.inf or not across.any():
                break
            gradient = (self._cost.gradient(x, steps) - self._cost.gradient(x, -steps)) / 2
            trial = x - steps @ (gradient / self._curvatures[across])
            x = min(x, trial, key=self._cost)
        return x

    def covariance(self) -> Array:
        """NaN for a parameter at an edge, and infinite for one that a flat direction moves."""
        near = self._near
        root = self.cov_root[:, self.is_curved]
        cov = root @ root.T

        flat = abs(self.steps[:, ~self.is_curved]) / near.scales[:, None]
        is_moved = (flat > _LEAST_SHARE_OF_FLAT * flat.max(0, initial=0.0)).any(1)
        is_undetermined = (is_moved | ~self.steps.any(1)) & near.free
        is_unknown = is_undetermined | ~near.free
        cov[is_unknown] = np.nan
        cov[:, is_unknown] = np.nan
        cov[is_undetermined, is_undetermined] = math.inf
        return cov


def _scatter(rises: Array) -> float:
    """Of the values at the probes about a cubic, or zero if one of them is infinite."""
    return float(np.nan_to_num(np.linalg.norm(rises - _CUBIC_FIT @ rises), posinf=0))
