"""Any finite game of one population as an environment of MFGLib."""

from typing import Any

import torch
from mfglib.env import Environment
from torch import Tensor

import mfoml_torch as mf
from benchmarks.measuring.built_in import uniform
from experiments.plain_pass import plain_exploitability


class Folded:
    """A game in MFGLib's terms, which have no discount, terminal reward, sparse kernel or action mask.

    Rewards are scaled by discount^t, and a terminal reward is paid at one more step. A forbidden action is a second
    name for the nearest allowed one, which changes no return. The mask must be the same at every step.
    """

    def __init__(self, game: mf.Game) -> None:
        self.game, self.stand_in, self.fixed = game, None, None
        if game.action_mask is not None:
            actions = torch.arange(game.n_actions)
            distance = (actions.unsqueeze(-1) - actions).abs()
            self.stand_in = torch.where(game.allowed[0].unsqueeze(1), distance, game.n_actions).argmin(-1)  # [S, A]
        if getattr(game.transition, "depends_on", "flow") == "nothing":
            self.fixed = self.kernel(None, 0, game.initial.unsqueeze(-1) * uniform(game)[0])

    def merged(self, table: Tensor) -> Tensor:
        """Move what a flow or a policy `[..., S, A]` gives to forbidden actions onto their stand-ins, in float64."""
        table = table.double()
        if self.stand_in is None:
            return table
        return torch.zeros_like(table).scatter_add(-1, self.stand_in.expand_as(table), table)

    def reward(self, _: Any, t: int, flow: Tensor) -> Tensor:
        """Return `[S, A]`."""
        game, merged = self.game, self.merged(flow)
        if t == game.horizon:
            reward = game.terminal_reward(merged.sum(-1)).unsqueeze(-1)
        else:
            reward = game.reward(torch.tensor(t), merged)
        reward = (game.discount**t * reward).to(flow).expand_as(flow)
        return reward if self.stand_in is None else reward.gather(-1, self.stand_in)

    def kernel(self, _: Any, t: int, flow: Tensor) -> Tensor:
        """Return `[next state, S, A]`."""
        if self.fixed is not None:
            return self.fixed
        kernel, successors = self.game.transition(torch.tensor(t), self.merged(flow)), self.game.successors
        shape = (*flow.shape, len(flow))
        if successors is not None:
            kernel = kernel.new_zeros(shape).scatter_add_(-1, successors, kernel.expand(successors.shape))
        kernel = kernel.expand(shape)
        if self.stand_in is not None:
            kernel = kernel.gather(1, self.stand_in.unsqueeze(-1).expand(shape))
        return kernel.to(torch.get_default_dtype()).permute(2, 0, 1)

    def environment(self) -> tuple[Environment, Tensor]:
        """Return MFGLib's environment and the uniform policy in it, both in the default dtype."""
        game, dtype = self.game, torch.get_default_dtype()
        last = game.horizon - (game.terminal_reward is None)
        environment = Environment(
            T=last,
            S=(game.n_states,),
            A=(game.n_actions,),
            mu0=game.initial.to(dtype),
            r_max=1.0,  # read by none of the four methods
            reward_fn=self.reward,
            transition_fn=self.kernel,
        )
        return environment, torch.full((last + 1, game.n_states, game.n_actions), 1 / game.n_actions)

    def score(self, policy: Tensor) -> float:
        """Return the exploitability of one of MFGLib's policies in the game itself."""
        weights = self.merged(policy[: self.game.horizon].clamp(min=0))
        return plain_exploitability(self.game, weights / weights.sum(-1, keepdim=True))
