"""Numba's cache, whatever has become of its files. A new `Loop` knows as little as a new process."""

import errno
import os
import time
from contextvars import ContextVar

import numba
import pytest
import torch

from mfoml_torch.engine import deadline
from mfoml_torch.engine.compiled.loop import Loop, in_order


def twice(x):
    return 2 * x[0]


def comes_from_the_cache(dtype=torch.float64):
    loop = Loop("real(real[::1])", in_order, twice)
    assert loop(torch.tensor([1.5], dtype=dtype)) == 3
    (compiled,) = loop.compiled.values()
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not comes_from_the_cache()
    return tmp_path


@pytest.mark.parametrize(
    ("ending", "damage"),
    [
        ("nbi", lambda _: b""),
        ("nbc", lambda content: content[:-100]),
        ("nbc", lambda content: content[:500] + bytes(500) + content[1000:]),  # which still unpickles
    ],
    ids=["empty index", "truncated code", "zeros within the code"],
)
def test_a_damaged_file_is_compiled_anew_and_mended(cache, ending, damage):
    (file,) = cache.rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]


def test_whole_code_of_another_dtype_is_not_run(cache):
    assert [comes_from_the_cache(torch.float32), comes_from_the_cache()] == [False, True]
    single, double = sorted(cache.rglob("*.nbc"))
    double.write_bytes(single.read_bytes())
    assert [comes_from_the_cache(), comes_from_the_cache(torch.float32)] == [False, True]


def test_a_disk_that_fills_after_the_index_spoils_no_later_run(cache, monkeypatch):
    def replace(source, target, original=os.replace):
        if target.endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        original(source, target)

    with monkeypatch.context() as patch:
        patch.setattr("os.replace", replace)
        assert not comes_from_the_cache(torch.float32)
    assert [comes_from_the_cache(torch.float32), comes_from_the_cache(torch.float32)] == [False, True]


def test_a_file_that_can_be_neither_read_nor_removed_is_done_without(cache):
    (file,) = cache.rglob("*.nbi")
    file.unlink()
    file.mkdir()
    assert not comes_from_the_cache()


def test_the_clock_stands_still_while_a_loop_is_compiled(monkeypatch):
    def slow_jit(*_, **__):
        now[0] += 100
        return lambda function: function

    now = [time.perf_counter()]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(deadline, "_UNCOUNTED", ContextVar("uncounted", default=0.0))
    began = deadline.clock()
    with deadline.until(began + 1):
        Loop("", slow_jit, twice)(torch.ones(1))
        deadline.check_deadline()
        now[0] += 2
        with pytest.raises(deadline.OutOfTime):
            deadline.check_deadline()
