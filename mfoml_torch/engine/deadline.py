"""A time limit that long computations look at, so that a solve need not wait for the end of a step."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from mfoml_torch.engine.modes import setting

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_UNCOUNTED: ContextVar[float] = ContextVar("uncounted", default=0.0)
_FLOPS_PER_SECOND = 1.5e10  # of one modest core, in a factorisation


class OutOfTime(BaseException):
    """The deadline has passed. Like Ctrl-C, it is no error that a solver may handle."""


def clock() -> float:
    """Return the time in seconds, without what this thread has spent `off_the_clock`."""
    return time.perf_counter() - _UNCOUNTED.get()


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Stop the `clock` during work that is done once and for all, such as compiling."""
    stopped = clock()
    try:
        yield
    finally:
        _UNCOUNTED.set(time.perf_counter() - stopped)


def until(deadline: float) -> AbstractContextManager[None]:
    """Let `check_deadline` raise once the `clock` is past `deadline`, or past that of an outer block."""
    return setting(_DEADLINE, min(deadline, _DEADLINE.get()))


def check_deadline(flops: float = 0.0) -> None:
    """Raise `OutOfTime` if it is too late to go on, or to begin a call of so many `flops` that cannot be stopped."""
    if clock() + flops / _FLOPS_PER_SECOND > _DEADLINE.get():
        raise OutOfTime
