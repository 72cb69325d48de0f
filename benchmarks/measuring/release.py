"""An earlier state of the library, to run beside the checkout in the same run."""

import compileall
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.measuring.processes import CHECKOUT, Worker, worker

COMMIT = "50a7001"
PACKAGE = "mfoml_torch"
COLUMNS = ["release, ms", "checkout, ms", "checkout over release"]


def _in_history(commit: str) -> bool:
    try:
        command = ["git", "cat-file", "-e", f"{commit}:./{PACKAGE}"]
        return subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=False).returncode == 0
    except FileNotFoundError:  # git is not installed
        return False


def at_hand() -> str:
    """Return the release, or HEAD in a shallow clone, or the checkout itself where there is no history."""
    return next(filter(_in_history, (COMMIT, "HEAD")), str(CHECKOUT))


@contextmanager
def sources(release: str) -> Iterator[tuple[Path, Path]]:
    """Give the folders that hold the library of `release` and of the checkout. `release` is a commit or a folder."""
    with tempfile.TemporaryDirectory() as temporary:
        if Path(release, PACKAGE).is_dir():
            folder = Path(release).resolve()
        elif _in_history(release):
            folder, archive = Path(temporary), Path(temporary, "release.tar")
            subprocess.run(["git", "archive", "--output", archive, release, PACKAGE], cwd=CHECKOUT, check=True)
            subprocess.run(["tar", "-xf", archive, "-C", folder], check=True)
        else:
            raise SystemExit(
                f"--release: expected a commit or a folder that holds {PACKAGE}/, got {release}, which this clone's "
                "history lacks. Fetch it with `git fetch --unshallow`, or name another, such as HEAD."
            )
        for source in (folder, CHECKOUT):  # or else the first import of one side alone would compile its files
            compileall.compile_dir(source / PACKAGE, quiet=1)
        print(f"The release is {release}.\n", flush=True)
        yield folder, CHECKOUT


@contextmanager
def workers(release: str) -> Iterator[tuple[Worker, Worker]]:
    """Keep a worker that imports the library of `release`, and one that imports the checkout's."""
    with sources(release) as (earlier, current), worker(earlier) as before, worker(current) as now:
        yield before, now
