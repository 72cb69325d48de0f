"""What runs the benchmarks. `make test-benchmarks` runs each of them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import __main__ as command
from benchmarks.measuring import processes, release, timing


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def run(line):
        monkeypatch.setattr(sys, "argv", ["benchmarks", *line.split()])
        command.main()

    return run


def test_the_list_and_the_manual_name_each_benchmark(run, capsys):
    run("")
    listed = {line.split(" ")[0] for line in capsys.readouterr().out.splitlines()}
    manual = (processes.CHECKOUT / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert {"solve", "steps"} <= set(command.FILES) <= listed
    assert [
        name for name in command.FILES if f"benchmarks {name}`" not in manual and f"| `{name}` |" not in manual
    ] == []


@pytest.mark.parametrize("line", ["slove", "all --skip slove", "literature --games slove"])
def test_an_unknown_name_is_refused_before_anything_runs(run, line, capsys):
    with pytest.raises(SystemExit):
        run(line)
    assert "slove" in capsys.readouterr().err
    assert not Path("runs").exists()


def test_a_missing_peer_fails_the_command_once_the_others_have_run(run, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "benchmfg", None)
    with pytest.raises(SystemExit, match="bench_mfg"):
        run("bench_mfg population --quick")
    assert "pip install bench-mfg-suite" in capsys.readouterr().err
    assert Path("runs/benchmark_population-1/population.md").exists()


def test_sides_take_turns_and_compare_by_their_medians():
    clock = iter([1, 2, 4, 4, 2, 6])
    times = timing.in_turn(lambda _: next(clock), "ab", 3)
    assert times == [(1, 4, 2), (2, 4, 6)]
    assert timing.compared(*times) == ["2,000.00", "4,000.00", "2.00 (1.00 to 3.00)"]


@pytest.fixture
def clone(monkeypatch, tmp_path):
    """A repository with one commit of a tiny library, which has changed since."""
    for name in [name for name in os.environ if name.startswith("GIT_")]:  # a hook's would lead to our own repository
        monkeypatch.delenv(name)
    library = tmp_path / "mfoml_torch/__init__.py"
    library.parent.mkdir()
    library.write_text("state = 'committed'")
    for line in ("init", "add .", "-c user.name=a -c user.email=a@example.org -c commit.gpgsign=false commit -m a"):
        subprocess.run(["git", *line.split()], cwd=tmp_path, capture_output=True, check=True)
    library.write_text("state = 'changed'")
    monkeypatch.setattr(release, "CHECKOUT", tmp_path)


@pytest.mark.usefixtures("clone")
def test_one_worker_imports_the_commit_and_the_other_the_checkout():
    with release.workers("HEAD") as sides:
        assert [side(eval, "__import__('mfoml_torch').state") for side in sides] == ["committed", "changed"]


@pytest.mark.usefixtures("clone")
def test_a_clone_without_the_release_says_so_and_runs_quickly_beside_head():
    with pytest.raises(SystemExit, match="git fetch --unshallow"), release.sources(release.COMMIT):
        pass
    assert release.at_hand() == "HEAD"
