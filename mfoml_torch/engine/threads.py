"""Keeping the threads of NumPy and SciPy out of the way of torch's."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
# For each use that is under way, the libraries that were limited and the threads that they had.
_uses: list[list[tuple[Any, int]]] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give their BLAS one thread, until the last of those who asked for that is done.

    Each of the three libraries has a pool whose threads spin while they wait. A solver turns from one to the next
    thousands of times, and then takes up to ten times as long as on one thread.
    """
    with _lock:
        _uses.append([(library, count) for library in _libraries() if (count := library.num_threads) > 1])
        for library, _ in _uses[-1]:
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for library, count in _uses.pop():  # the last to leave gets the first one's
                library.set_num_threads(count)


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
