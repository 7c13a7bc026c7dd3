"""The commonest calls of a linear bank, each as one compiled call.

With a hundred tracks, reading a call's arguments in Python takes longer than its arithmetic. These
take the model's matrices, with its noise or a `Diagonal` for each track. For anything else, and for
any failure, they change nothing and leave it to the plain path, whose bits are the same.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from sqrtkf_kernels.staging import Call, Target, recipe
from sqrtkf_kernels.staging.python import built_in, known_objects

from ..._base.numbers import Array
from ..._model.covariances import Diagonal
from ..._run.engine import Code
from .linear import LinearSteps
from .loops import Loops
from .staged import calls
from .tracks import Tracks

_DOUBLE = np.dtype(float)
_INTEGER = np.dtype(np.int64)
_MOST_BYTES = 1 << 22
"""Of room for records. With more, Python's share is nothing, and buffers would only hold memory."""

Job = Callable[[], None]
"""A kernel of `calls.py`."""


class _Bound(NamedTuple):
    """A job's kernel on the tracks' present room."""

    run: Callable[..., int]
    call: Call
    """`run` does not keep it alive."""
    members: Array
    squares: Array


class QuickCalls:
    """For a real bank in double precision. Each method gives None or False if it did nothing."""

    def __init__(self, tracks: Tracks, newborn: Array, linear: LinearSteps, loops: Loops) -> None:
        self._tracks = tracks
        self._newborn = newborn
        self._linear = linear
        self._loops = loops

    def predict(self, ids: Any, Q: Any) -> bool:
        return self._run(calls.predict, ids, Q) is not None

    def update(self, ids: Any, y: Any, R: Any, limit: float) -> Array | None:
        bound = self._run(calls.update, ids, R, y, limit)
        return None if bound is None else bound.squares[: self._count(ids)] <= limit

    def distances(self, ids: Any, y: Any, R: Any) -> Array | None:
        is_plain = type(y) is np.ndarray and y.dtype == _DOUBLE and y.flags.c_contiguous
        if not is_plain or y.shape[1:] != self._linear.y_shape or not _is_readable(ids):
            return None
        distances = np.empty((self._count(ids), len(y)))
        bound = self._run(calls.distances, ids, R, None, None, y[None], distances)
        return None if bound is None else distances

    def remove(self, ids: Any) -> bool:
        if ids is None or not _is_readable(ids):
            return False
        stays = self._tracks.suits(len(self._tracks) - len(ids))
        return stays and self._run(calls.remove, ids, None) is not None

    def add(self, means: Any) -> Array | None:
        if type(means) is not np.ndarray or means.ndim != 2:
            return None
        ids = np.empty((len(means), 1), _INTEGER)
        bound = self._tracks.bound.get((calls.add, True)) or self._bind(calls.add, True)
        return None if bound is None or bound.run(ids, ids, None, means) else ids.ravel()

    def _count(self, ids: Array | None) -> int:
        return len(self._tracks if ids is None else ids)

    def _run(self, job: Job, ids: Any, noise: Any, *more: Any) -> _Bound | None:
        if noise is not None:
            if type(noise) is not Diagonal:
                return None
            noise = noise.v
            if noise.ndim != 2:
                return None
        if not _is_readable(ids):
            return None
        key = job, noise is None
        bound = self._tracks.bound.get(key) or self._bind(*key)
        named = (self._tracks.ids if ids is None else ids)[:, None]
        if bound is None or bound.run(named, bound.members[: len(named)], noise, *more):
            return None
        return bound

    def _bind(self, job: Job, has_models_noise: bool) -> _Bound | None:
        room = self._tracks.room
        if not 0 < room.nbytes <= _MOST_BYTES:
            return None
        members, squares = np.zeros((len(room), 1), _INTEGER), np.zeros(len(room))
        call = self._call(job, has_models_noise, squares)
        bound = _Bound(built_in(call, optimised=True), call, members, squares)
        self._tracks.bound[job, has_models_noise] = bound
        return bound

    def _call(self, job: Job, has_models_noise: bool, squares: Array) -> Call:
        tracks = self._tracks
        capacity = len(tracks.room)
        records = tracks.room.view(_DOUBLE).reshape(capacity, 1, -1)
        state = tracks.layout.views(tracks.room)
        places = np.zeros((capacity, 1), _INTEGER)
        arrays = {
            "ids": tracks.id_room[:, None],
            "records": records,
            "mean": state["mean"],
            "places": places,
            "counts": tracks.counts[None, None],
            "newborn": self._newborn.view(_DOUBLE)[None, None],
            "known": known_objects(_DOUBLE),
        }
        if job in (calls.add, calls.remove):
            return _code(job).bind(arrays)

        (p,) = self._linear.y_shape
        if job is calls.predict:
            noise = "Q"
            form, inputs = self._linear.usual_prediction()
        elif job is calls.update:
            noise = "R"
            form, inputs = self._linear.usual_update(has_models_noise)
            arrays["y"] = inputs["y"] = np.zeros((capacity, 1, p))
            arrays["squares"] = inputs["squares"] = np.zeros((capacity, 1))
            arrays["squares_as_named"] = squares[:, None]
        else:
            noise = "R"
            form, inputs = self._linear.usual_distances()
            inputs["places"] = places
        if job is not calls.distances:
            arrays["backup"] = np.empty_like(records)
        if not has_models_noise:
            arrays["noise"] = inputs[noise] = np.zeros((capacity, *inputs[noise].shape[1:]))

        code, bind = self._loops.code_for(form)
        loop = bind(inputs | state)
        links = *loop.addresses, *map(code.place_of, calls.LOOP_ARGUMENTS)
        return _code(job).bind(arrays | {"loop": np.array(links, _INTEGER, ndmin=3)}).keeping(loop)


def _is_readable(ids: Any) -> bool:
    return ids is None or (type(ids) is np.ndarray and ids.dtype == _INTEGER and ids.ndim == 1)


@cache
def _code(job: Job) -> Code:
    source = recipe(job, Target("float64"))
    source.optimised_kernel  # noqa: B018  (it spares the draft)
    return Code(source, calls.BANK_CALL)
