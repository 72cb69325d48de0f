"""Checking that a user's function takes the arguments that it will get."""

import inspect
from typing import Any

from torch import nn


def check_takes(name: str, function: Any, *arguments: str) -> None:
    """Refuse a module or a function that cannot be called with these `arguments`, of which one may be the shock."""
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except (TypeError, ValueError):  # a call will tell
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        why = "With shocks" if "shock" in arguments else "Without shocks"
        raise TypeError(
            f"{name}: takes ({', '.join(signature.parameters)}). {why}, it is called as {name}({', '.join(arguments)})."
        ) from None
