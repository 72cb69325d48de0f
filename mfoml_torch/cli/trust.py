"""Which code a command may run: the library's own, and what the user has named, by `--config` or by an option.

The folder that a command runs in may be someone else's, and so may the config beside a checkpoint.
"""

import importlib
import os
import re
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader
from torch import nn

from mfoml_torch import games
from mfoml_torch.storage import files

# The parser takes what stands under these keys for text, or for lists of labels, and not for a class or a config.
_TEXTS = ("default_root_dir", "dirpath", "filename", "monitor", "name", "path", "save_dir", "sub_dir", "version")
_LABELS = ("action_names", "demands", "links", "state_names")
# A word such as "cpu" or "64-true", which is no class's name; or numbers, such as "0,1" or "00:12:00:00".
_PLAIN = re.compile(r"[a-z\d][\w-]*|[\d.,:e+-]*")


def names_own_code(options: list[str]) -> bool:
    """Tell whether options give a config, or name a module in the working folder. Only then is that folder searched.

    Otherwise a file there would run if it had the name of a package that some library imports where it is installed.
    """
    for option in options:
        key, _, value = option.partition("=") if option.startswith("-") else ("", "", option)
        if key in ("-c", "--config"):
            return True
        if os.path.isfile(os.path.expanduser(value)):
            if value.lower().endswith((".yaml", ".yml", ".json")):
                return True
        elif any(PathFinder.find_spec(name, [os.getcwd()]) for name in re.findall(r"(?<![\w./])(\w+)[.:]\w", value)):
            return True
    return False


def foreign_part(config: dict[str, Any], folder: Path) -> str | None:
    """Return the first entry of a config in `folder` that could run other code than the library's, without any import.

    The parser may take any string for a class, a function, a config, or the path or URL of one. So each must be
    known to be harmless.
    """
    harmless = _harmless_names()

    def search(value: Any, keys: tuple[str, ...], is_label: bool) -> Iterator[str]:
        key = keys[-1].rstrip("+").rpartition(".")[2] if keys else ""
        found = f"{'.'.join(keys)}: {value!r}"
        if value is not None and (keys[:1] == ("env",) or key == "model_registry"):
            yield found
        elif isinstance(value, dict):
            for name, inner in value.items():
                yield from search(inner, (*keys, *str(name).split(".")), is_label and "class_path" not in value)
        elif isinstance(value, list | tuple | set):
            for inner in value:
                yield from search(inner, keys, is_label or key in _LABELS)
        elif not isinstance(value, str):
            return
        elif key != "class_path" and (is_label or key in _TEXTS):
            yield from [found] if files.is_url(value) else search(_within(value), keys, is_label)
        elif _is_file(value, folder) or not (
            value in harmless
            or (keys in (("game",), ("game", "class_path")) and value.lower() in games.__all__)
            or (key != "class_path" and _PLAIN.fullmatch(value))
        ):
            yield found

    return next(search(config, (), False), None)


def _within(text: str) -> Any:
    """Return the config that a text spells out, if it does."""
    try:
        parsed = get_loader("yaml")(text)
    except (yaml.YAMLError, ValueError):
        return None
    return parsed if isinstance(parsed, dict | list) else None


def _is_file(name: str, folder: Path) -> bool:
    return any(os.path.exists(path) and not os.path.isdir(path) for path in (name, folder / name))


def _harmless_names() -> set[str]:
    """Return the names of the library's games and classes, and of those of Lightning and torch that only compute."""
    from lightning.pytorch import callbacks, loggers, profilers, strategies  # which takes a while
    from torch import optim

    library = importlib.import_module("mfoml_torch")
    offered = {
        library: library.__all__,
        callbacks: callbacks.__all__,
        loggers: ["CSVLogger", "TensorBoardLogger"],  # the others send the run to a server
        profilers: ["AdvancedProfiler", "SimpleProfiler"],
        strategies: ["DDPStrategy", "SingleDeviceStrategy"],
        nn: nn.modules.__all__,
        optim: optim.__all__,
    }
    names = {"mfoml_torch.load_model", *(f"{games.__name__}.{name}" for name in games.__all__)}
    for module, members in offered.items():
        for name in members:
            if isinstance(kind := getattr(module, name), type):
                names |= {name, f"{module.__name__}.{name}", f"{kind.__module__}.{name}"}
    parts = (f"{kind.__module__}.{kind.__name__}" for kind in nn.Module.__subclasses__())
    return names | {name for name in parts if name.startswith(f"{games.__name__}.")}
