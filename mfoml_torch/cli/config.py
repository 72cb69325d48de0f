"""Reading configs: the one place where files, format versions and short names of games are handled."""

import argparse
import codecs
import json
import re
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser

from mfoml_torch import games
from mfoml_torch.core import storage
from mfoml_torch.core.game import Game

_DEFAULT_GAME = "congestion"


def add_shared_arguments(parser: ArgumentParser) -> None:
    """Add the keys that `fit` and `solve` have in common."""
    parser.add_argument("--format_version", type=int, default=storage.FORMAT_VERSION, help="That of this config.")
    parser.add_argument(
        "--game",
        type=Game,
        help="A name from `mfoml games`, or the class_path of a Game or of a function annotated `-> Game`. "
        "By default congestion.",
    )


def expanded(options: list[str]) -> list[str]:
    """Return command-line options with each config file read, and the game named once, first, by its full path.

    The parser would otherwise hand the arguments of a game that is overridden, even its defaults, on to the next.
    """
    parts: list[str | dict[str, Any]] = []
    game, rest = None, iter(options)
    for option in rest:
        key, equals, value = option.partition("=")
        if key not in ("-c", "--config", "--game", "--game.class_path"):
            parts.append(option)
            continue
        if not equals and not (value := next(rest, "")):
            raise ValueError(f"{key}: expected a value.")
        config = _read(Path(value)) if key in ("-c", "--config") else {"game": _parsed(value, key)}
        if isinstance(config.get("game"), str):
            config["game"] = {"class_path": config["game"]}
        if isinstance(config.get("game"), dict) and "class_path" in config["game"]:
            named = _full_path(str(config["game"].pop("class_path")))
            if game not in (None, named):
                parts = [part if isinstance(part, str) else _without_game(part) for part in parts]
            game = named
        parts.append(config if config.get("game") else _without_game(config))
    first = f"--game={game or _full_path(_DEFAULT_GAME)}"
    return [first, *(part if isinstance(part, str) else f"--config={json.dumps(part, default=str)}" for part in parts)]


def _without_game(config: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key != "game"}


def value_of(options: list[str], *names: str) -> str | None:
    """Return the value of one option, ahead of the real parsing."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(*names, dest="value", nargs="?")
    return parser.parse_known_args(options)[0].value


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, and refuses a repeated key where YAML would drop the first in silence."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def _parsed(text: str, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        raise ValueError(f"{source}{line}: {getattr(error, 'problem', error)}.") from error


def _read(path: Path) -> dict[str, Any]:
    config = _parsed(_text(path), str(path)) or {}
    if not isinstance(config, dict):
        raise ValueError(f"{path}: expected keys with values, as --print_config shows them.")
    storage.check_version(config.get("format_version", 1), str(path))
    return config


def _text(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:  # UTF-16 without its mark
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        # A legacy code page does no harm in comments. Anywhere else, its letters would be a guess.
        lines = [re.sub(rb"(^|\s)#.*", b"", line) for line in data.splitlines()]
        for number, line in enumerate(lines, 1):
            if not line.isascii():
                raise ValueError(f"{path}, line {number}: is not UTF-8. Save the file as UTF-8.") from error
        return b"\n".join(lines).decode()


def _full_path(name: str) -> str:
    if not name.isidentifier() or name == "Game":
        return name
    if name.lower() not in games.__all__:
        raise ValueError(f"game: {name!r} is none of {', '.join(games.__all__)}, and no dotted class_path.")
    return f"mfoml_torch.games.{name.lower()}"
