"""The command line, `mfoml`."""

import functools
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jsonargparse import ArgumentError

from mfoml_torch.cli import trust
from mfoml_torch.solvers.projection.polytope import ProjectionError
from mfoml_torch.solvers.solution import NotConverged

_COMMANDS = {
    "fit": "learn an equilibrium from play",
    "solve": "compute the equilibrium of a known game",
    "estimate": "fit a game to a log of play or of choices, and solve it",
    "games": "list the built-in games",
}
_USAGE = "\n".join(
    [
        "usage: mfoml COMMAND [options]\n",
        *(f"  {name:10}{purpose}" for name, purpose in _COMMANDS.items()),
        "\n`mfoml COMMAND --help` lists the options. Set MFOML_TRACEBACK=1 to see where an error arose.",
    ]
)
_USERS_ERRORS = (ValueError, TypeError, OSError, ImportError, ArgumentError, NotConverged, ProjectionError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    command, *options = list(sys.argv[1:] if arguments is None else arguments) or [""]
    if command in ("-h", "--help"):
        print(_USAGE)
        return 0
    if command not in _COMMANDS:
        print(f"mfoml: unknown command {command!r}\n{_USAGE}" if command else _USAGE, file=sys.stderr)
        return 2
    if trust.names_own_code(options):
        sys.path.append(os.getcwd())
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not fail a run in a terminal that lacks its letters
        sys.stdout.reconfigure(errors="backslashreplace")
    # Python forgets which warnings it has shown whenever a library touches the filters.
    warn_once = functools.cache(lambda text: print(f"mfoml {command}: warning: {text}", file=sys.stderr))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            importlib.import_module(f"{__name__}.{command}").run(options)
    except _USERS_ERRORS as error:
        if os.environ.get("MFOML_TRACEBACK"):
            raise
        print(f"mfoml {command}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
