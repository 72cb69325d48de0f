"""From a user's `Game` to the `FlatGame` that algorithms get. Only this file asks what kind of game it is."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.modes import is_plain
from mfoml_torch.engine.timelines import Stationary, Timeline, Tree
from mfoml_torch.engine.transforms import with_populations, with_shocks, with_terminal_reward
from mfoml_torch.game.histories import Histories
from mfoml_torch.game.layout import Layout, as_shares
from mfoml_torch.game.members import Members, check_members, initial_distribution
from mfoml_torch.game.modules import Modules
from mfoml_torch.game.shocks import WITHOUT_A_TREE


def lower(game: Members, histories: Histories | None = None) -> tuple[FlatGame, Layout]:
    """Check a game as it is now, and return its flat form with the layout that maps results back.

    With shocks, the nodes are these `histories`, by default all that can happen. Call the result's functions while the
    game is `evaluating`.
    """
    check_members(game)
    layout, modules, initial = game.layout, Modules(game), initial_distribution(game)
    whole_tree = histories is None and layout.n_shocks
    histories = game.tree if histories is None else histories
    n_steps, discount = game.horizon or 1, _discount(game.discount, initial)
    timeline: Timeline = Tree.line(n_steps, discount)
    if game.horizon is None:
        timeline = Stationary(discount, modules.allowed[0].flatten(0, -2))
    if game.shares is not None:
        layout = replace(layout, shares=checks.normalised(as_shares(game.shares, len(initial)).to(initial)))

    def rescaled(table: Tensor) -> Tensor:
        sums = table.sum((-2, -1), keepdim=True)
        if table.dtype != initial.dtype:  # in float64, the masses of a float32 game do not sum to exactly 1
            sums = sums / initial.detach().to(table).sum(-1)[..., None, None]
        return table / sums

    def transformed(flat: FlatGame) -> FlatGame:
        if histories is not None:
            tree = Tree(discount, histories.widths, (histories.parent, histories.chance))
            flat = with_shocks(flat, tree, histories.shock)
        return flat if layout.shares is None else with_populations(flat, layout.shares)

    inflow = torch.cat([initial[None], initial.new_zeros(n_steps - 1, *initial.shape)])
    by_step = FlatGame(timeline, inflow, modules.allowed, modules.reward, modules.kernel, rescaled, layout.place)
    flat = transformed(by_step)
    layout = replace(layout, n_rows=len(flat.inflow))
    if game.terminal_reward is not None:
        ending = replace(by_step, reward=modules.terminal_reward, place=partial(layout.place, timed=False))
        flat = with_terminal_reward(flat, transformed(ending))
    if whole_tree:  # the game's trial has counted the kernels of one history
        flat.moves.check_size(WITHOUT_A_TREE)
    return flat, layout


def _discount(discount: float | Tensor, like: Tensor) -> float | Tensor:
    """Return a number, which compiled loops can take, unless a derivative would be lost."""
    if not isinstance(discount, Tensor):
        return discount
    discount = discount.reshape(()).to(like, copy=True)
    return discount.item() if is_plain(discount) else discount
