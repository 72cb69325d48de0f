"""Reading configs: the one place where files, format versions and short names of games are handled."""

import argparse
import contextlib
import inspect
import json
import pkgutil
import re
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ActionConfigFile, ArgumentError, ArgumentParser, get_loader

from mfoml_torch import games
from mfoml_torch.continuous.game import ContinuousGame
from mfoml_torch.game.game import Game
from mfoml_torch.storage import files

_DEFAULT_GAME = "congestion"
_MAX_BYTES = 2**24


def plain_parser(command: str, description: str) -> ArgumentParser:
    """Return a parser with the keys that the commands outside Lightning have in common."""
    parser = ArgumentParser(prog=f"mfoml {command}", description=description, exit_on_error=False)
    add_config(parser)
    add_version(parser)
    names = "--default_root_dir", "--trainer.default_root_dir"
    parser.add_argument(*names, type=str, default="runs", help="Where the run's new folder goes.")
    return parser


def add_config(parser: ArgumentParser) -> None:
    """Add the option `--config`, in the form that `expanded` gives it."""
    parser.add_argument("-c", "--config", action=_ConfigInFolder, help="A YAML or JSON file.")


class _ConfigInFolder(ActionConfigFile):
    """Takes a folder and a config's text. Files that the config names are sought there, or else in the working one."""

    def __call__(self, parser: Any, settings: Any, value: Any, option_string: str | None = None) -> None:
        folder, _, text = value.rpartition("\0")
        try:
            with contextlib.chdir(folder or "."):
                super().__call__(parser, settings, text)
        except (TypeError, ArgumentError) as error:
            try:
                super().__call__(parser, settings, text)
            except (TypeError, ArgumentError):
                raise error from None


def add_version(parser: ArgumentParser) -> None:
    """Add the key `format_version`."""
    parser.add_argument("--format_version", type=int, default=files.FORMAT_VERSION, help="That of this config.")


def add_game(parser: ArgumentParser, kind: type, use: str = f"By default {_DEFAULT_GAME}.") -> None:
    """Add the key `game`, for one of the kind that `kind_of_game` has told."""
    parser.add_argument(
        "--game",
        type=kind,
        help=f"A name from `mfoml games`, or the class_path of a Game or of a function annotated `-> Game`. {use}",
    )


def kind_of_game(options: list[str]) -> type:
    """Return `Game` or `ContinuousGame`, by the class or the function that `expanded` options name."""
    name = value_of(options[:1], "--game") or "Game"
    with contextlib.suppress(Exception):  # the parser tells what is wrong with a name
        make = pkgutil.resolve_name(name if "." in name else f"mfoml_torch.{name}")
        made = make if isinstance(make, type) else inspect.signature(make, eval_str=True).return_annotation
        if issubclass(made, ContinuousGame):
            return ContinuousGame
    return Game


def listed(game: Game | ContinuousGame) -> Game:
    """Return a game for a command that needs its states and actions listed."""
    if isinstance(game, ContinuousGame):
        raise TypeError("game: is a ContinuousGame, and this command needs listed states. `mfoml fit` solves it.")
    return game


def expanded(options: list[str], default_game: str | None = _DEFAULT_GAME) -> list[str]:
    """Return command-line options with each config file read, and the game named once, first, by its full path.

    The parser would otherwise hand the arguments of a game that is overridden, even its defaults, on to the next.
    """
    parts: list[str | tuple[Path, dict[str, Any]]] = []
    game, rest = None, iter(options)
    for option in rest:
        key, equals, value = option.partition("=")
        if key not in ("-c", "--config", "--game", "--game.class_path"):
            parts.append(option)
            continue
        if not equals and not (value := next(rest, "")):
            raise ValueError(f"{key}: expected a value.")
        path = files.as_path(value)
        folder, config = (
            (path.parent, read(path)) if key in ("-c", "--config") else (Path(), {"game": _parsed(value, key)})
        )
        if named := _take_game(config, folder):
            if game not in (None, named):
                for _, earlier in (part for part in parts if not isinstance(part, str)):
                    earlier.pop("game", None)
            game = named
        if (learner := config.pop("learner", None)) is not None:  # which decides how the rest is parsed
            parts.append(f"--learner={learner}")
        parts.append((folder, config))
    first = [f"--game={_full_path(name)}"] if (name := game or default_game) else []
    return [*first, *(part if isinstance(part, str) else _as_option(*part) for part in parts)]


def _take_game(config: dict[str, Any], folder: Path) -> str | None:
    """Take the game's name out of a config, and leave its arguments. They may stand in a file of their own."""
    game = config.pop("game", None)
    if isinstance(game, str):
        is_file = game.lower().endswith((".yaml", ".yml", ".json"))
        game = read(folder / files.as_path(game)) if is_file else {"class_path": game}
    named = _full_path(str(game.pop("class_path"))) if isinstance(game, dict) and "class_path" in game else None
    config.update({"game": game} if game else {})
    return named


def _as_option(folder: Path, config: dict[str, Any]) -> str:
    # With each value quoted and tagged, none can be read back as another type.
    text = yaml.safe_dump(config, default_style='"', sort_keys=False)
    # The parser first tries the text as a path. The comment is longer than any file's name.
    return f"--config={folder}\0{text}{'#' * 1024}"


def value_of(options: list[str], *names: str) -> str | None:
    """Return the value of one option, ahead of the real parsing."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(*names, dest="value", nargs="?")
    return parser.parse_known_args(options)[0].value


class _UniqueKeys(yaml.CBaseLoader):
    """Refuses a repeated key, where YAML would drop the first in silence."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _parsed(text: str, source: str) -> Any:
    try:
        # YAML refuses the pair of escapes in which JSON writes an emoji.
        yaml.load(re.sub(r"\\u(?=[dD][89a-fA-F])", "u", text), _UniqueKeys)
        with contextlib.suppress(json.JSONDecodeError):
            return json.loads(text)
        return get_loader("yaml")(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        advice = " YAML takes plain spaces there, and no tabs." * bool(re.search(r"^ *\t", text, re.MULTILINE))
        raise ValueError(f"{source}{line}: {getattr(error, 'problem', error)}.{advice}") from error


def read(path: Path) -> dict[str, Any]:
    """Return what a config file holds, as plain values."""
    config = _parsed(_text(path), str(path)) or {}
    if not isinstance(config, dict):
        raise ValueError(f"{path}: expected keys with values, as --print_config shows them.")
    version = config.pop("format_version", 1)  # all versions so far read alike
    files.check_version(int(version) if str(version).isdecimal() else version, str(path))
    return config


def _text(path: Path) -> str:
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise ValueError(
            f"{path}: has {size / 2**20:,.0f} MiB, and a config may have {_MAX_BYTES // 2**20}. Is it a log?"
        )
    data = path.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: is not Unicode text. Save the config as UTF-8.") from None
    if not text.strip():
        raise ValueError(f"{path}: is empty.")
    if pasted := re.search(r"^[ -]*([\w.]+:)?\xa0", text, re.MULTILINE):  # YAML would take it for part of a word
        line = text.count("\n", 0, pasted.start()) + 1
        raise ValueError(f"{path}, line {line}: has a no-break space, as from a web page. Type a plain one.")
    return text


def _full_path(name: str) -> str:
    if not name.isidentifier() or name in ("Game", "ContinuousGame"):
        return name
    if name.lower() not in games.__all__:
        raise ValueError(f"game: {name!r} is none of {', '.join(games.__all__)}, and no dotted class_path.")
    return f"mfoml_torch.games.{name.lower()}"
