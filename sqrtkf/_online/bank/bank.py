"""Many tracks under one model."""

from __future__ import annotations

import os
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from sqrtkf_kernels.double_double import with_low_part

from ..._base.errors import ModelError
from ..._base.numbers import Array
from ..._base.pickles import public_class
from ..._estimates.gaussian import Gaussian, snapshot
from ..._run.state import StateArrays, initial_state
from ..._run.system import Prior, prior_of
from ..arguments import checked_gate, size_of
from ..files import Arrays, Header, read_file
from ..filterpy import AbsentAttribute
from . import storage
from .matrices import Reader
from .setup import Setup
from .tracks import Layout, Tracks

_absent = partial(AbsentAttribute, owner="a FilterBank")


@public_class
class FilterBank:
    """Tracks that share a model, and come and go. `model` is linear, continuous or nonlinear.

    A call is for the tracks with its `ids`, or else for all. A matrix with three axes, or a
    `Diagonal` with two, has an entry for each of them; what is not given comes from the model. A
    call that raises changes no track. One bank must not be shared between threads.
    """

    x = _absent("read bank.state.mean, or assign bank.state = sqrtkf.Gaussian(x, cov=P)")
    P = _absent("read bank.state.cov, or assign bank.state = sqrtkf.Gaussian(x, cov=P)")
    F = _absent("write bank.predict(F=F) in each step, or give F to the model")
    Q = _absent("write bank.predict(Q=Q) in each step, or give Q to the model")
    H = _absent("write bank.update(y, H=H) in each step, or give H to the model")
    R = _absent("write bank.update(y, R=R) in each step, or give R to the model")

    def __init__(self, model: Any, **options: Any) -> None:
        self._setup = setup = Setup(model, options)
        self._dtype = setup.stepper.dtype
        self._extended = setup.stepper.extended
        self._n = setup.stepper.form.n
        prior = setup.stepper.whole_system.prior
        first = self._state_from(
            Prior(np.zeros((1, 1, self._n), self._dtype), prior.root, flat=None)
        )
        self._layout = Layout(first)
        self._newborn = self._layout.packed(first)
        self._tracks = Tracks(self._layout)
        self._quick = setup.quick_calls(self._tracks, self._newborn)

    @property
    def model(self) -> Any:
        return self._setup.model

    @property
    def ids(self) -> Array:
        """Of the tracks, in order of arrival. That is the order of `state` and `loglik` too."""
        return self._tracks.ids.copy()

    def __len__(self) -> int:
        return len(self._tracks)

    def __contains__(self, track: Any) -> bool:
        return track in self._tracks.ids

    @property
    def loglik(self) -> Array:
        """Of all the data that each track has accepted."""
        return self._layout.field(self._tracks.records, "loglik")[:, 0].copy()

    @property
    def state(self) -> Gaussian:
        """A copy of the estimates. Assign a `Gaussian` of the same shape to go on from it."""
        tracks = self._tracks
        count = len(tracks)
        covariance = MethodType(self._layout.covariance_in, tracks.room[:count].copy())
        return snapshot(tracks.mean_room[:count].copy(), covariance, self._setup.names)

    @state.setter
    def state(self, state: Gaussian) -> None:
        shape = len(self), self._n
        if not isinstance(state, Gaussian) or state.mean.shape != shape:
            raise ModelError(f"state must be a sqrtkf.Gaussian of shape {shape}; got {state!r}")
        if len(self):
            records = self._records_of(state)
            self._layout.field(records, "loglik")[:, 0] = self.loglik
            self._tracks.put_back(None, records)

    def add(self, means: Any, P0: Any = None) -> Array:
        """Start a track at each row of `means`, or at each estimate of a `Gaussian`.

        Gives their ids, which are never used again.
        """
        is_usual = P0 is None and not self._setup.is_diffuse
        if is_usual and self._quick and (ids := self._quick.add(means)) is not None:
            return ids
        if isinstance(means, Gaussian):
            if P0 is not None:
                raise ModelError("a Gaussian has its own covariance; give it or P0, not both")
            records = self._records_of(means)
            return self._tracks.append(records, self._tracks.coming(len(records)))
        means = self._reader(self.ids).vectors("means", means, self._n)
        ids = self._tracks.coming(len(means))
        if not len(ids):
            return ids
        read = self._reader(ids)
        records = self._newborn.repeat(len(ids))
        self._layout.field(records, "mean")[:, 0] = read.finite("means", means, is_for_each=True)
        if P0 is not None:
            with_low_part(self._layout.views(records), "root")[...] = read.factor("P0", P0, self._n)
        elif self._setup.is_diffuse:
            raise ModelError("a track needs a proper start, and the model's is diffuse; give P0")
        return self._tracks.append(records, ids)

    def remove(self, ids: Any) -> None:
        if not (self._quick and self._quick.remove(ids)):
            ordered = list(ids) if isinstance(ids, set | frozenset) else ids
            self._tracks.remove(self._tracks.rows_of(ordered, may_repeat=True))

    def predict(
        self,
        F: Any = None,
        Q: Any = None,
        c: Any = None,
        dt: Any = None,
        u: Any = None,
        ids: Any = None,
        *,
        G: Any = None,
        f: Any = None,
    ) -> None:
        """Move on by one step. `dt` is for a continuous model; `u` and `f` are for a nonlinear."""
        setup = self._setup
        is_usual = F is c is dt is u is G is f is None and not setup.is_continuous
        is_whole_noise = Q is None or not setup.has_G
        if is_usual and is_whole_noise and self._quick and self._quick.predict(ids, Q):
            return
        rows, read = self._named(ids)
        if len(read.ids):
            records = self._tracks.copies(rows)
            setup.predict(self._layout.views(records), read, F, Q, c, G, dt, u, f)
            self._tracks.put_back(rows, records)

    def transform(self, A: Any, b: Any = None, ids: Any = None) -> None:
        """x ← A x + b, as when the camera moves."""
        rows, read = self._named(ids)
        if len(read.ids):
            records = self._tracks.copies(rows)
            self._setup.linear.transform(self._layout.views(records), read, A, b)
            self._tracks.put_back(rows, records)

    def distances(self, y: Any, R: Any = None, ids: Any = None, **sensor: Any) -> Array:
        """The squared standardised innovation of each track for each row of y. Nothing changes.

        `sensor` has any H and d, or for a nonlinear model any h, u and angles.
        """
        if self._quick and not sensor and (found := self._quick.distances(ids, y, R)) is not None:
            return found
        rows, read = self._named(ids, may_repeat=True)
        if not len(read.ids) or size_of(y) == 0:
            return np.zeros((len(read.ids), self._setup.count_of(y, sensor)))
        records = self._tracks.records if rows is None else self._tracks.copies(rows)
        steps = self._setup.steps_for(sensor)
        return steps.distances(self._layout.views(records), read, y, R, **sensor)  # type: ignore[no-any-return]

    def update(
        self, y: Any, ids: Any = None, R: Any = None, gate: float | None = None, **sensor: Any
    ) -> Array:
        """Take in a row of y for each track named, with the `sensor` as in `distances`.

        Gives a mask of those that took theirs, since its distance was within the `gate`.
        """
        limit = np.inf if gate is None else checked_gate(gate)
        if (
            self._quick
            and not sensor
            and (mask := self._quick.update(ids, y, R, limit)) is not None
        ):
            return mask
        rows, read = self._named(ids)
        if not len(read.ids):
            if np.size(y):
                raise ModelError(f"no track is named, and y has shape {np.shape(y)}")
            return np.zeros(0, bool)
        records = self._tracks.copies(rows)
        steps = self._setup.steps_for(sensor)
        squares = steps.update(self._layout.views(records), read, y, R, **sensor)
        is_taken: Array = squares <= limit
        if gate is not None:
            rows = np.flatnonzero(is_taken) if rows is None else rows[is_taken]
            records = records[is_taken]
        self._tracks.put_back(rows, records)
        return is_taken

    def _named(self, ids: Any, may_repeat: bool = False) -> tuple[Array | None, Reader]:
        if ids is None:
            return None, self._reader(self._tracks.ids)
        rows = self._tracks.rows_of(ids, may_repeat)
        return rows, self._reader(self._tracks.ids.take(rows))

    def _reader(self, ids: Array) -> Reader:
        return Reader(ids, self._dtype, self._extended)

    def _state_from(self, prior: Prior) -> StateArrays:
        return initial_state(prior, len(prior.mean), extended=self._extended)

    def _records_of(self, state: Gaussian) -> Array:
        if state.mean.shape[-1] != self._n or state.mean.ndim > 2:
            raise ModelError(f"the estimates must have shape (tracks, {self._n}); got {state!r}")
        self._reader(self.ids).vectors("state", state.mean, self._n)  # which refuses complex ones
        if not state.mean.size:
            return self._layout.blank(0)
        prior = prior_of(state, self._dtype)
        if prior.flat is not None:
            raise ModelError("a track needs a proper start; got an estimate that is partly diffuse")
        return self._layout.packed(self._state_from(prior))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned .npz file without pickles. It replaces `path` whole or not at all."""
        storage.write(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Any = None, **options: Any) -> FilterBank:
        """Resume a saved bank exactly. Files hold no code, so a nonlinear one needs its `model`."""

        def restored(header: Header, arrays: Arrays) -> FilterBank:
            bank = cls.__new__(cls)
            bank.__setstate__(storage.unpacked(header, arrays, options, model))
            return bank

        return read_file(path, restored)

    def __getstate__(self) -> dict[str, Any]:
        tracks = self._tracks
        return {
            "model": self.model,
            "options": self._setup.written_options,
            "ids": self.ids,
            "next_id": tracks.next_id,
            "state": {name: a.copy() for name, a in self._layout.views(tracks.records).items()},
            "own": {name: value for name, value in vars(self).items() if not name.startswith("_")},
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        FilterBank.__init__(self, saved["model"], **saved["options"])
        vars(self).update(saved.get("own", {}))
        records = self._layout.blank(len(saved["ids"]))
        storage.restore(self._layout.views(records), saved["state"], self._setup.stepper.rotator)
        self._tracks.append(records, np.array(saved["ids"], np.int64), int(saved["next_id"]))

    def __repr__(self) -> str:
        return f"FilterBank(tracks={len(self)}, n={self._n})"
