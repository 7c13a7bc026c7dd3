"""What a live filter asks of a recording: that it can tell, and seldom finds, that it is stale."""

from __future__ import annotations

from collections.abc import Hashable

from .recorder import Recording
from .refusals import Unrecordable, line_naming
from .snapshot import Snapshot

_MOST_CHANGES = 16
"""In a row. Recording takes several times as long as a step that calls Python."""
RESTLESS = "what it reads changes in every step; pass what changes as u"


def require_watchable(recording: Recording, snapshot: Snapshot) -> None:
    """Raises `Unrecordable` if the function would have to run in every call in any case."""
    if recording.stored:  # whoever reads them expects those of the latest call
        name = recording.stored[0]
        reason = f"it stores its numbers in {name!r}; use a local variable"
    elif not snapshot.is_complete:
        name = snapshot.name_of_unknown()
        reason = (
            f"a live filter cannot watch {name!r} for changes; use it outside the function, and "
            "keep the result in a small array or pass it as u"
        )
    else:
        return
    raise Unrecordable(reason, line_naming(name, snapshot.reached.values()))


class Streaks:
    """Counts how often each function has changed, with no quiet step between."""

    def __init__(self) -> None:
        self._streaks: dict[Hashable, tuple[int, int]] = {}
        """The step of its last change, and the count."""

    def is_restless(self, key: Hashable, step: int) -> bool:
        """Note a change of one function, and tell whether there have been too many."""
        self._streaks = {k: last for k, last in self._streaks.items() if step - last[0] <= 1}
        _, count = self._streaks.get(key, (step, 0))
        self._streaks[key] = step, count + 1
        return count >= _MOST_CHANGES
