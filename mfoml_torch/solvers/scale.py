"""How large a game's rewards are, and so what counts as a tight tolerance."""

import torch

from mfoml_torch.core.calling import in_dtype
from mfoml_torch.core.checks import as_floats
from mfoml_torch.core.flows import follow, freeze, step_numbers
from mfoml_torch.core.game import CheckedModules, Game
from mfoml_torch.core.policies import proportional


def default_tolerance(game: Game) -> float:
    """Return 1e-10 of a typical difference in return, or what rounding allows if that is more.

    Medians keep a huge penalty on a few actions from loosening it. A random policy gives the flow, since
    symmetry can make all rewards equal under the uniform one.
    """
    weights = 0.5 + torch.rand(game.shape, generator=torch.Generator().manual_seed(0)).to(game.initial)
    modules = CheckedModules(game)
    flow, kernels = follow(modules, proportional(weights, game.allowed))
    rewards = freeze(modules, flow, kernels).rewards
    centred = rewards - rewards.masked_fill(flow == 0, torch.nan).flatten(1).nanmedian(1).values[:, None, None]
    spread, size = (_typical(values[flow > 0]) * game.horizon for values in (centred, rewards))

    t = step_numbers(flow)
    results = [game.initial, in_dtype(game.reward, flow.dtype)(t[0], flow[0])]
    if game.horizon > 1:
        results.append(in_dtype(game.transition, flow.dtype)(t[0], flow[0]))
    rounding = max(torch.finfo(as_floats("result", result).dtype).eps for result in results)
    return max(1e-10 * spread, 16 * rounding * (size + spread))


def _typical(values: torch.Tensor) -> float:
    sizes = values.abs()
    return sizes[sizes > 0].median().nan_to_num().item()
