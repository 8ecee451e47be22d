"""Remembering which immutable objects have passed a check, which can take longer than a solve."""

import weakref


class Checked:
    """A set of living objects, by identity. A `WeakSet` would hash and compare their arrays."""

    def __init__(self) -> None:
        self._ids: set[int] = set()

    def __contains__(self, item: object) -> bool:
        return id(item) in self._ids

    def add(self, item: object) -> None:
        """Remember an object for as long as it lives."""
        self._ids.add(id(item))
        weakref.finalize(item, self._ids.discard, id(item))
