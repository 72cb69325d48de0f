import os
import resource
import stat
import subprocess
import sys

import pytest
import torch

from mfoml_torch.storage import files

KILLED = """
import os, sys
from mfoml_torch.storage import files

with files.replacing(sys.argv[1]) as file:
    file.write(b"half")
    os._exit(9)
"""


def write(path, content):
    with files.replacing(path) as file:
        file.write(content)


def test_a_kill_leaves_the_earlier_file_and_a_folder_named_after_it(tmp_path):
    write(path := tmp_path / "run.pt", b"old")
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == 9
    assert (path.read_bytes(), len(list(tmp_path.glob("run.pt.*.partial")))) == (b"old", 1)


def test_a_full_disk_leaves_the_earlier_file_alone(tmp_path):
    write(path := tmp_path / "run.pt", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**12, limits[1]))
    try:
        with pytest.raises(OSError, match=r"could not write .*run\.pt"):
            files.write(files.stamped(x=torch.ones(2**12)), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["run.pt"])


def test_a_changed_byte_is_refused(tmp_path):
    files.write(files.stamped(x=torch.full((99,), 7, dtype=torch.uint8)), path := tmp_path / "run.pt")
    path.write_bytes(path.read_bytes().replace(b"\7" * 99, b"\7" * 98 + b"\6"))
    with pytest.raises(ValueError, match=r"run\.pt: is damaged"):
        files.read(path)


def test_a_file_without_checksums_is_not_taken_for_damaged(tmp_path, request):
    torch.serialization.set_crc32_options(False)
    request.addfinalizer(lambda: torch.serialization.set_crc32_options(True))
    files.write(files.stamped(x=torch.ones(2)), path := tmp_path / "run.pt")
    assert files.read(path)[files.KEY]["x"].tolist() == [1, 1]


def test_a_write_that_is_under_way_is_left_alone(tmp_path):
    with files.replacing(path := tmp_path / ("é" * 120)) as file:
        write(path, b"quick")
        file.write(b"slow")
    assert (path.read_bytes(), len(os.listdir(tmp_path))) == (b"slow", 1)


@pytest.mark.parametrize("scheme", ["memory", "simplecache::memory"])
def test_a_url_is_not_taken_for_a_folder(tmp_path, monkeypatch, scheme):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="is a URL"):
        write(f"{scheme}://bucket/model.pt", b"")
    assert os.listdir() == []


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o400], ids=oct)
def test_a_file_keeps_its_mode_and_its_successor_is_private_until_then(tmp_path, usual_umask, mode):
    write(path := tmp_path / "model.pt", b"old")
    assert mode_of(path) == 0o644
    path.chmod(mode)
    with files.replacing(path) as file:
        assert mode_of(os.path.dirname(file.name)) == 0o700
        file.write(b"new")
    assert (path.read_bytes(), mode_of(path)) == (b"new", mode)


def test_a_file_keeps_its_group(tmp_path):
    write(path := tmp_path / "model.pt", b"old")
    others = {*os.getgroups(), *[1] * (os.getuid() == 0)} - {path.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(path, -1, min(others))
    write(path, b"new")
    assert path.stat().st_gid == min(others)


def test_a_link_stays_and_its_private_target_is_written(tmp_path, usual_umask):
    write(target := tmp_path / "vault" / "model.pt", b"old")
    target.chmod(0o600)
    (link := tmp_path / "latest.pt").symlink_to("vault/model.pt")
    write(link, b"new")
    assert (link.is_symlink(), target.read_bytes(), mode_of(target)) == (True, b"new", 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(pipe, b"new")
        assert (reader.read(), pipe.is_fifo()) == (b"new", True)
