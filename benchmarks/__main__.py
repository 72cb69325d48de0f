"""Run benchmarks by name, on one thread. With no name, list them.

Options other than those below go to each benchmark that is named. `NAME --help` shows them.
"""

import argparse
import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.measuring import processes

FILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("[!_]*.py"))}
# What provides each module that only some benchmarks need.
PEERS = {
    "benchmfg": "bench-mfg-suite==0.1.3",
    "mfglib": "mfglib==0.3.0",
    "open_spiel": "open_spiel==2.0.2",
    "qpth": "qpth==0.0.18",
    "quantecon": "quantecon==0.11.4",
}


def listing() -> str:
    """Return each name with the first line of its docstring. Nothing is imported, so no peer is needed."""
    texts = {name: ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) for name, path in FILES.items()}
    return "\n".join(f"{name:<17} {text.splitlines()[0]}" for name, text in texts.items())


def run(name: str, arguments: list[str], quick: bool) -> bool:
    """Run one benchmark in this process, and return whether its peers are installed."""
    from experiments import harness  # it loads torch, which reads the number of threads at import

    try:
        benchmark = importlib.import_module(f"benchmarks.{name}")
        defaults = benchmark.OPTIONS | (benchmark.QUICK if quick else {})
        parser = harness.parser_for(benchmark.__doc__, defaults, getattr(benchmark, "CHOICES", {}))
        parser.prog = f"python -m benchmarks {name}"
        options = parser.parse_args(arguments)
        print(f"## {name}{' (quick: the figures mean nothing)' * quick}\n", flush=True)
        folder = harness.new_folder(options.root, f"benchmark_{name}")
        options.table = lambda title, header, rows: harness.table(folder / f"{title}.md", header, rows)
        # Starting a process takes longer than a quick case does.
        options.alone = processes.here if quick else processes.alone
        benchmark.main(options)
    except ModuleNotFoundError as error:
        if error.name not in PEERS:
            raise
        print(f"{name}: needs {error.name}. Run: {sys.executable} -m pip install {PEERS[error.name]}", file=sys.stderr)
        return False
    return True


def run_apart(name: str, arguments: list[str]) -> bool:
    """Run one benchmark in a new process, since a child's peak memory starts at its parent's."""
    return subprocess.run([sys.executable, "-m", "benchmarks", name, *arguments], check=False).returncode == 0


def main() -> None:
    """Run what is named, and fail if any of it did not run."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, add_help=False, allow_abbrev=False)
    parser.add_argument("names", nargs="*", metavar="NAME", help="benchmarks, or all; they come before any option")
    parser.add_argument("--quick", action="store_true", help="run at a tiny size, to see that they work")
    parser.add_argument("--skip", nargs="+", default=[], metavar="NAME", help="leave these out")
    chosen, arguments = parser.parse_known_args()
    if unknown := sorted({*chosen.names, *chosen.skip} - {*FILES, "all"}):
        parser.error(f"expected some of {', '.join(FILES)} or all, got {', '.join(unknown)}.")
    if not chosen.names:
        print(parser.format_help(), listing(), sep="\n")
        return
    names = [name for name in (FILES if "all" in chosen.names else chosen.names) if name not in chosen.skip]
    os.environ.update(processes.threads(1))
    if chosen.quick or len(names) == 1:
        failed = [name for name in names if not run(name, arguments, chosen.quick)]
    else:
        failed = [name for name in names if not run_apart(name, arguments)]
    if failed:
        sys.exit(f"Did not run to the end: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
