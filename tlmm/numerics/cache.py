"""A cache of the last few results, since a search asks several things about one point."""

import operator
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Cache(Generic[Value]):
    """Holds `size` results. By default two keys match only if they are one object.

    A copy or a pickle of a cache is empty.
    """

    def __init__(self, matches: Callable[[Any, Any], bool] = operator.is_, size: int = 1) -> None:
        self._matches = matches
        self._size = size
        self._entries: list[tuple[Any, Value]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._matches, self._size)

    def get(self, key: Any, compute: Callable[[], Value]) -> Value:
        found = [value for known, value in self._entries if self._matches(known, key)]
        if found:
            return found[0]
        del self._entries[self._size - 1 :]  # frees the oldest arrays for the next
        return self.put(key, compute())

    def put(self, key: Any, value: Value) -> Value:
        self._entries = [(key, value), *self._entries[: self._size - 1]]
        return value
