"""The state's rotations in a measurement update, which sees them as errors from an origin.

    linearised about        the origin is    the covariance afterwards is
    the prior               the prior        kept, as is usual in an error-state filter
    a smoothed estimate     that estimate    kept, since it is about where the smoother will end
    the latest iterate      the prior        reset to the result, which makes it Gauss-Newton

The smoother cannot take a reset, so its first pass has the iterate for an origin.
"""

from __future__ import annotations

from dataclasses import replace

from ..._loop.context import Step
from ..._loop.recursion import StageUpdate
from ..._loop.state import State
from ..._loop.variant import Role
from .description import About, Linearisation
from .manifold import from_errors, of_errors, to_errors, without_rotations


class ErrorState:
    """For one update of a `prior`, with h linearised `about`. Without rotations it does nothing."""

    def __init__(self, step: Step, how: Linearisation, prior: State, about: State) -> None:
        self._step = step
        self._how = how
        self._prior = prior
        self._about = about
        self._rotations = how.states.rotations
        self._is_taped = bool(self._rotations) and step.variant.role is Role.SMOOTH
        self.resets = bool(self._rotations) and how.about is About.ITERATE and not self._is_taped
        """If so, `inject` leaves a lower factor."""
        self._origin = prior if self.resets else about

    def prior(self) -> State:
        """With each rotation as its error from the origin."""
        prior = self._prior
        if self._origin is prior or not self._rotations:
            return replace(prior, mean=without_rotations(prior.mean, self._rotations))
        mean = prior.mean.copy()
        to_errors(mean, self._origin.mean, self._rotations)
        return replace(prior, mean=mean)

    def prior_seen_from_about(self) -> State:
        """With a factor of the errors that h's Jacobian is by."""
        if not self.resets:
            return self._prior
        away = self._about.mean.copy()
        to_errors(away, self._prior.mean, self._rotations)
        root = self._prior.root.copy().marked(lower=False)
        of_errors(root, away, self._rotations)
        return replace(self._prior, root=root)

    def inject(self, update: StageUpdate) -> None:
        """Turn the errors in the result into rotations again."""
        result = update.result
        if self.resets:
            of_errors(result.root, result.mean, self._rotations)
            update.array.make_lower()
        if self._is_taped:
            self._store_predicted_errors(update)
        from_errors(result.mean, self._origin.mean, self._rotations)
        if self._is_taped:
            best = self._about if self._how.about is About.GIVEN else result
            self._step.output("filtered_mean", best.mean)

    def _store_predicted_errors(self, update: StageUpdate) -> None:
        """The smoother adds to the "predicted_mean" of its tape.

        For a rotation, that is the error from the best estimate so far, which is "filtered_mean".
        """
        predicted = update.prior.mean.copy()
        if self._how.about is not About.GIVEN:
            for i in self._how.states.rotation_rows:
                predicted[i] -= update.result.mean[i]
        self._step.output("predicted_mean", predicted)
