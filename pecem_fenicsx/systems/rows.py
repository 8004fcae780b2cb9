"""A growing set of fine functions."""

from dataclasses import dataclass, field

import numpy as np

# Rows that are reserved but never written take no memory.
_RESERVE = 128


@dataclass(eq=False)
class _Store:
    array: np.ndarray
    # For each row, a token that stays with it when it is copied to a larger store.
    tokens: list[object] = field(default_factory=list)


@dataclass(frozen=True)
class Rows:
    """Functions, one a row. A longer set shares its memory with the one that it grew from."""

    store: _Store
    count: int = 0

    @classmethod
    def none(cls, length: int) -> "Rows":
        """The empty set, for functions with so many values."""
        return cls(_Store(np.empty((0, length))))

    @property
    def array(self) -> np.ndarray:
        """The functions."""
        return self.store.array[: self.count]

    def appended(self, rows: np.ndarray) -> "Rows":
        """With more functions."""
        store, count = self.store, self.count + len(rows)
        if len(store.tokens) > self.count or count > len(store.array):
            store = _Store(np.empty((count + max(count, _RESERVE), rows.shape[1])))
            store.array[: self.count], store.tokens = self.array, self.store.tokens[: self.count]
        store.array[self.count : count] = rows
        store.tokens += [object() for _ in rows]
        return Rows(store, count)

    def starts_with(self, other: "Rows") -> bool:
        """Whether this set grew from the other."""
        last = slice(other.count - 1, other.count)
        return other.count <= self.count and self.store.tokens[last] == other.store.tokens[last]
