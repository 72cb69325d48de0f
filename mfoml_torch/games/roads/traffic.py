"""The modules of the routing game."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.engine.modes import NoGradient
from mfoml_torch.game.results import Result
from mfoml_torch.games.parts import constant
from mfoml_torch.games.roads.extent import SLACK
from mfoml_torch.games.roads.limits import Limits
from mfoml_torch.games.roads.network import Way, link_times
from mfoml_torch.games.roads.places import Place, Places


class TimeOnTheRoad(nn.Module):
    """A step in a state costs its entry of `cost` `[S, 1]`."""

    depends_on = "nothing"
    cost: Tensor

    def __init__(self, cost: Tensor) -> None:
        super().__init__()
        self.register_buffer("cost", cost)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -self.cost


class Traffic(nn.Module):
    """Whoever enters a link gets the time that its volume then sets, of at most `longest` steps. The others move up."""

    longest: Tensor
    link: Tensor
    enters: Tensor
    onward: Tensor
    last: Tensor
    passes: Tensor

    def __init__(self, places: Places, is_dt_given: bool) -> None:
        super().__init__()
        self.places, network, longest = places, places.network, places.longest
        self.time, self.capacity, self.alpha, self.beta = map(constant, network.constants)
        self.vehicles, self.dt, self.is_dt_given = constant(network.vehicles), places.dt, is_dt_given
        index, n_links = places.index, len(longest)

        def pair(place: Place, way: Way | None) -> tuple[int, int, int, int]:
            if way is None:
                return n_links if place.link is None else place.link, 0, index[place.after()], 0
            last = Place(place.destination, network.end(way), 1, way[-1])
            if not longest[way[-1]]:
                return n_links, 0, index[last.after()], 0
            return way[-1], 1, index[last.after()], index.get(last, 0)

        table = torch.tensor([pair(*x) for x in places.pairs]).view(len(index), -1, 4).unbind(-1)
        # Each [S, A]: the link that a pair is on or enters (L if none), whether it enters, the state that follows if no
        # wait begins, and the state with one step left on the link that it enters. Those with more come next in order.
        for name, column in zip(("link", "enters", "onward", "last"), table, strict=True):
            self.register_buffer(name, column.contiguous())
        self.register_buffer("longest", torch.tensor(longest))  # [L]
        # [2, K]: a flat pair, and a link of time 0 that it passes
        passes = [(i, k) for i, (_, way) in enumerate(places.pairs) for k in way or () if not longest[k]]
        self.register_buffer("passes", torch.tensor(passes, dtype=torch.long).view(-1, 2).T.clone(), persistent=False)
        # A link that takes one step and has no room for a second has no state to which a delay could lead.
        is_rigid = network.usable.any(0) & (self.longest == 1) & (network.empty / self.dt > 1 - SLACK)
        self._rigid: dict[str, str] = {}  # for each constant that would lengthen such a link, the link
        for x in itertools.compress(network.links, is_rigid.tolist()):
            names = ["time", "alpha", *["beta"] * bool(x.alpha), *["capacity"] * bool(x.congests)]
            self._rigid |= dict.fromkeys(names, f"{x.source}->{x.target}")

    def volumes(self, flow: Tensor) -> Tensor:
        """Return `[..., L]`, the vehicles that are on each link or enter it, from a flow `[..., S, A]`."""
        flat, masses = flow.flatten(-2), flow.new_zeros(*flow.shape[:-2], len(self.time) + 1)
        if self.passes.numel():
            masses = masses.index_add(-1, self.passes[1], flat[..., self.passes[0]])
        return self.vehicles * masses.index_add(-1, self.link.flatten(), flat)[..., :-1]

    def times(self, flow: Tensor) -> Tensor:
        """Return `[..., L]`, the time that each link takes for those who enter it, from a flow `[..., S, A]`."""
        time = self.true_times(self.volumes(flow))
        return _keeping_gradient(time, time.clamp(min=self.dt).clamp(max=self.dt * self.longest.to(time)))

    def forward(self, t: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        wait = self.times(flow) / self.dt - 1  # entering takes the first step
        for name, road in self._rigid.items():
            wait = wait + _Refusal.apply(getattr(self, name), name, road)
        below = wait.detach().long().minimum(self.longest - 2).clamp(min=0)
        left = torch.stack([below, (below + 1).minimum(self.longest - 1)], -1)  # the two nearest whole waits
        link = self.link * self.enters
        later = _keeping_gradient(wait, wait.clamp(below, below + 1)) - below
        left, later = left[..., link, :] * self.enters[..., None], later[..., link] * self.enters
        successors = torch.where(left > 0, self.last[..., None] + left - 1, self.onward[..., None])
        return successors, torch.stack([1 - later, later], -1)

    def check_result(self, result: Result) -> None:
        """Refuse if the bound on a link's time, the length of a step or the horizon changes the time of a trip."""
        if result.flow.ndim == 3:  # and not part of a game of another kind
            Limits(self, result).check()

    def true_times(self, volumes: Tensor) -> Tensor:
        """Return `[..., L]`, the links' times at `volumes` `[..., L]`, without regard to steps and bounds."""
        return link_times(volumes, self.time, self.capacity, self.alpha, self.beta)


class _Refusal(torch.autograd.Function):
    """Zeros, which raise when they are differentiated in a `constant` that would lengthen a `link`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(constant: Tensor, name: str, link: str) -> Tensor:
        return torch.zeros_like(constant)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str, str], output: Tensor) -> None:
        _, ctx.constant, ctx.link = inputs

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NoGradient(
            f"transition.{ctx.constant}: has no gradient, since the link {ctx.link} takes one step and has no room to "
            "take longer. Build the game with max_slowdown=2 or more, or keep that constant frozen."
        )

    jvp = backward


def _keeping_gradient(value: Tensor, clamped: Tensor) -> Tensor:
    """Return `clamped`, with the gradient of `value` where only rounding parts them, as it does 0.9 and 3 x 0.3."""
    is_rounding = (value - clamped).abs() <= 8 * torch.finfo(value.dtype).eps * clamped
    return torch.where(is_rounding, clamped.detach() + (value - value.detach()), clamped)
