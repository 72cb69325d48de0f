"""A solver's steps in one iteration, on a model and on what its episodes showed."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.game import Game, in_use
from mfoml_torch.learning.corrections import Corrections
from mfoml_torch.learning.fitting import settled
from mfoml_torch.solvers.base import Solver, State, lending
from mfoml_torch.solvers.full_solve import FullSolve, cautious


def stepped(solver: Solver, state: State, steps: int, model: Game, corrections: Corrections) -> State:
    """Return the state after so many `steps` on a model with its `corrections`."""
    with settled(model), _corrected(cautious(model) if isinstance(solver, FullSolve) else model, corrections) as game:
        for _ in range(steps):
            state = solver.step(game, state)
    return state


@contextmanager
def _corrected(model: Game, corrections: Corrections) -> Iterator[Game]:
    """Modules cannot tell the histories of shocks apart, so the corrections join the flat game."""
    if not corrections.tables:
        yield model
        return
    with in_use(model) as (flat, layout), lending(model, Problem(corrections.added_to(flat)), layout) as game:
        yield game


def plain_values(state: State) -> dict[str, Any]:
    """Return a solver's state without its caches, as it waits between iterations and as a checkpoint holds it."""
    if not dataclasses.is_dataclass(state):
        raise TypeError(f"solver: its init returned a {type(state).__name__}. Return an mf.State, or a subclass of it.")
    return {field.name: getattr(state, field.name) for field in dataclasses.fields(state) if field.compare}
