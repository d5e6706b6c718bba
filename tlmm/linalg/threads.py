"""Keeps BLAS to one thread while tlmm works.

A fit makes thousands of small calls. With several threads, each call waits for the slowest, which
on a busy machine is one that the system has set aside. Only a large factorisation gains from them.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

_LARGE = 3000  # the order of a matrix whose factorisation takes a good part of a second

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Limit:
    """The limit is the whole process's, so the first call sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_calls = self._n_large = 0
        self._limiter: Any = None

    @cached_property
    def _blas(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401 - its BLAS must be loaded before it can be found

        return ThreadpoolController().select(user_api="blas")

    def count(self, calls: int = 0, large: int = 0) -> None:
        with self._lock:
            self._n_calls += calls
            self._n_large += large
            is_wanted = self._n_calls > 0 and not self._n_large
            if is_wanted and self._limiter is None:
                self._limiter = self._blas.limit(limits=1)
            elif not is_wanted and self._limiter is not None:
                self._limiter.restore_original_limits()
                self._limiter = None


_LIMIT = _Limit()


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _LIMIT.count(1)
        try:
            return function(*args, **kwargs)
        finally:
            _LIMIT.count(-1)

    return limited


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """The threads that the process had, if a matrix of this order is large."""
    is_large = int(order >= _LARGE)
    _LIMIT.count(large=is_large)
    try:
        yield
    finally:
        _LIMIT.count(large=-is_large)
