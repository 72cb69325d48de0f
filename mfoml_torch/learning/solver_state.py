"""A solver's state as plain values, which is how it waits between iterations and how a checkpoint holds it."""

import copy
import dataclasses
from typing import Any

from torch import Tensor


def plain_values(state: Any) -> dict[str, Any]:
    """Return the fields of a dataclass, a named tuple or a simple object, without a dataclass's caches."""
    if dataclasses.is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in dataclasses.fields(state) if field.compare}
    return dict(state._asdict() if hasattr(state, "_asdict") else vars(state))


def restored(template: Any, values: dict[str, Any], like: Tensor) -> Any:
    """Return a state of the type of `template` that holds `values`, with its tensors on the device of `like`."""
    values = {name: x.to(like.device) if isinstance(x, Tensor) else x for name, x in values.items()}
    if dataclasses.is_dataclass(template) and not isinstance(template, type):
        return dataclasses.replace(template, **values)
    if hasattr(template, "_replace"):
        return template._replace(**values)
    state = copy.copy(template)
    vars(state).update(values)
    return state
