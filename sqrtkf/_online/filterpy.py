"""Advice for those who look for the attributes of filterpy's filters."""

from __future__ import annotations

from typing import Any


class AbsentAttribute:
    """Raises when read or assigned. An assignment would otherwise change nothing, in silence."""

    def __init__(self, advice: str, owner: str = "an OnlineFilter") -> None:
        self._owner = owner
        self._advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        raise self._error()

    def __set__(self, instance: Any, value: Any) -> None:
        raise self._error()

    def _error(self) -> AttributeError:
        return AttributeError(f"{self._owner} has no attribute {self._name}; {self._advice}")
