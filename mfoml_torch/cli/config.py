"""Reading configs: the one place where files, format versions and short names of games are handled."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser

from mfoml_torch import games
from mfoml_torch.core import storage
from mfoml_torch.core.game import Game
from mfoml_torch.logs.encoding import encoding_of

_DEFAULT_GAME = "congestion"
_MAX_BYTES = 2**24


def plain_parser(command: str, description: str) -> ArgumentParser:
    """Return a parser with the keys that the commands outside Lightning have in common."""
    parser = ArgumentParser(prog=f"mfoml {command}", description=description, exit_on_error=False)
    parser.add_argument("-c", "--config", action="config", help="A YAML or JSON file.")
    add_version(parser)
    names = "--default_root_dir", "--trainer.default_root_dir"
    parser.add_argument(*names, type=str, default="runs", help="Where the run's new folder goes.")
    return parser


def add_version(parser: ArgumentParser) -> None:
    """Add the key `format_version`."""
    parser.add_argument("--format_version", type=int, default=storage.FORMAT_VERSION, help="That of this config.")


def add_game(parser: ArgumentParser) -> None:
    """Add the key `game`."""
    parser.add_argument(
        "--game",
        type=Game,
        help="A name from `mfoml games`, or the class_path of a Game or of a function annotated `-> Game`. "
        "By default congestion.",
    )


def expanded(options: list[str], with_game: bool = True) -> list[str]:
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
    first = [f"--game={game or _full_path(_DEFAULT_GAME)}"] * with_game
    return [*first, *(part if isinstance(part, str) else f"--config={json.dumps(part, default=str)}" for part in parts)]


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
        problem = str(getattr(error, "problem", error))
        advice = " Indent with spaces alone, not with tabs." * ("\\t" in problem)
        raise ValueError(f"{source}{line}: {problem}.{advice}") from error


def _read(path: Path) -> dict[str, Any]:
    config = _parsed(_text(path), str(path)) or {}
    if not isinstance(config, dict):
        raise ValueError(f"{path}: expected keys with values, as --print_config shows them.")
    version = config.get("format_version", 1)
    storage.check_version(int(version) if str(version).isdecimal() else version, str(path))
    return config


def _text(path: Path) -> str:
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise ValueError(
            f"{path}: has {size / 2**20:,.0f} MiB, and a config may have {_MAX_BYTES // 2**20}. Is it a log?"
        )
    text = path.read_text(encoding_of(path)) if path.is_file() else path.read_text("utf-8")
    if not text.strip():
        raise ValueError(f"{path}: is empty.")
    if not re.search(r"^ +[^\s#]", text, re.MULTILINE):  # YAML allows no tabs, but without spaces they are clear
        text = re.sub(r"^\t+", lambda tabs: "  " * len(tabs[0]), text, flags=re.MULTILINE)
    return re.sub(r"(?<=:)[\t\xa0]+|[ \t]+(?=$)|\t+(?=#)", " ", text, flags=re.MULTILINE)


def _full_path(name: str) -> str:
    if not name.isidentifier() or name == "Game":
        return name
    if name.lower() not in games.__all__:
        raise ValueError(f"game: {name!r} is none of {', '.join(games.__all__)}, and no dotted class_path.")
    return f"mfoml_torch.games.{name.lower()}"
