"""Timing calls, and writing how two costs compare."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any


def seconds(call: Callable[..., Any], *arguments: Any, clock: Callable[[], float] = time.process_time) -> float:
    """Return the time of one call, by default the processor's."""
    began = clock()
    call(*arguments)
    return clock() - began


def in_turn(measure: Callable[..., Any], sides: Sequence[Any], repeats: int, *case: Any) -> list[Sequence[Any]]:
    """Return `repeats` results of `measure(side, *case)` for each side. They alternate, as a machine's speed drifts."""
    return list(zip(*([measure(side, *case) for side in sides] for _ in range(repeats)), strict=True))


def compared(first: Sequence[float], second: Sequence[float]) -> list[str]:
    """Write the median milliseconds of two sides, and the second over the first, with its range over the turns."""
    one, two = statistics.median(first), statistics.median(second)
    ratios = [b / a for a, b in zip(first, second, strict=True)]
    return [f"{1e3 * one:,.2f}", f"{1e3 * two:,.2f}", f"{two / one:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"]


def growth(before: Sequence[float], after: Sequence[float]) -> list[str]:
    """Write by what factor each cost grew. One that was too small to measure has none."""
    return [f"{new / old:.1f}" if old else "" for old, new in zip(before, after, strict=True)]
