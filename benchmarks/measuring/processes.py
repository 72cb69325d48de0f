"""New processes to measure in. This file imports neither torch nor the library, so that a worker can choose them."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[2]
# Called as `worker(run, *case)`, it returns `run(*case)`. `run` must be a function at the top level of a module.
Worker = Callable[..., Any]


def threads(count: int) -> dict[str, str]:
    """Return the environment variables that give each numerical library `count` threads."""
    return {f"{library}_NUM_THREADS": str(count) for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")}


def _prepare(source: Path, variables: dict[str, str]) -> None:
    if loaded := {"torch", "mfoml_torch"} & set(sys.modules):
        raise RuntimeError(f"A worker has {' and '.join(loaded)} loaded too early. Start it by python -m benchmarks.")
    os.environ.update(variables)
    sys.path.insert(0, str(source))


@contextmanager
def worker(source: Path = CHECKOUT, **variables: str) -> Iterator[Worker]:
    """Keep a new process that imports the library from the folder `source`. `variables` join its environment."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (source, variables)) as pool:
        yield lambda run, *case: pool.submit(run, *case).result()


def alone(run: Callable[..., Any], *case: Any) -> Any:
    """Return `run(*case)` from a new process, whose peak memory is its own."""
    with worker() as new:
        return new(run, *case)


def here(run: Callable[..., Any], *case: Any) -> Any:
    """Return `run(*case)` from this process."""
    return run(*case)


@contextmanager
def memory_limit(gib: int) -> Iterator[None]:
    """Make an allocation fail once this process, or one that it starts, holds more than `gib` GiB."""
    before = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (gib * 2**30, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)
