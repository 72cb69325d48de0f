"""Small games of the literature's kinds whose transitions read the flow. Their constants are chosen here."""

from collections.abc import Callable

import torch
from torch import Tensor

import mfoml_torch as mf
from experiments.hard_games import F64, Formula


def vector(*entries: float) -> Tensor:
    """Return the entries in float64."""
    return torch.tensor(entries, dtype=F64)


def jumping(rates: Tensor, per_mass: Tensor) -> Formula:
    """Jump with the probabilities `rates` `[S, A, S]`, plus `per_mass` `[S, S, A, S]` for each state's mass."""
    stay = torch.eye(len(rates), dtype=F64).unsqueeze(1)

    def moves(flow: Tensor) -> Tensor:
        jumps = rates + torch.einsum("...k,ksan->...san", flow.sum(-1), per_mass)
        return jumps + (1 - jumps.sum(-1, keepdim=True)) * stay

    return Formula(moves)


def ladder(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the kernels `[S, 1, S]` that go down one level, stay, and go up one."""
    down, stay, up = (torch.eye(n, dtype=F64)[(torch.arange(n) + by).clamp(0, n - 1), None] for by in (-1, 0, 1))
    return down, stay, up


def cyber_security() -> mf.Game:
    """Computers are defended and infected, defended, infected, or neither. Owners may switch their defence."""
    rates, per_mass = torch.zeros(4, 2, 4, dtype=F64), torch.zeros(4, 4, 2, 4, dtype=F64)
    rates[0, :, 1], rates[2, :, 3], rates[1, :, 0], rates[3, :, 2] = 0.05, 0.04, 0.024, 0.018
    rates[[0, 1, 2, 3], 1, [2, 3, 0, 1]] = 0.08
    per_mass[::2, 1, :, 0], per_mass[0, 3, :, 2], per_mass[2, 3, :, 2] = 0.04, 0.03, 0.09
    costs = vector(0.056, 0.006, 0.05, 0).unsqueeze(-1)
    return mf.Game(Formula(lambda flow: -costs), jumping(rates, per_mass), vector(1, 1, 1, 1) / 4, 100, 2)


def vaccination() -> mf.Game:
    """The susceptible, infected, recovered and vaccinated. The first may queue for a vaccine."""
    rates, per_mass = torch.zeros(4, 2, 4, dtype=F64), torch.zeros(4, 4, 2, 4, dtype=F64)
    rates[1, :, 2], rates[0, 1, 3], per_mass[1, 0, :, 1] = 0.1, 0.04, 0.3
    costs = vector(0, 0.1, 0, 0).unsqueeze(-1) + vector(0.018, 0.001, 0.001, 0.001).outer(vector(0, 1))
    return mf.Game(Formula(lambda flow: -costs), jumping(rates, per_mass), vector(0.97, 0.03, 0, 0), 120, 2)


def distancing() -> mf.Game:
    """The susceptible, infected and recovered choose among eight rates of contact."""
    contact = torch.linspace(0.25, 1, 8, dtype=F64)
    rates, per_mass = torch.zeros(3, 8, 3, dtype=F64), torch.zeros(3, 3, 8, 3, dtype=F64)
    rates[1, :, 2], per_mass[1, 0, :, 1] = 0.1, 0.35 * contact
    costs = vector(0, 6, 0).unsqueeze(-1) + 1 / contact - 1
    return mf.Game(Formula(lambda flow: -costs), jumping(rates, per_mass), vector(0.99, 0.01, 0), 120, 8)


def shared_server() -> mf.Game:
    """Each agent works off its own queue, at a rate that falls with the effort of the others."""
    (down, stay, up), effort = ladder(15), vector(0, 0.5, 1)
    costs = 0.1 * torch.arange(15, dtype=F64).unsqueeze(-1) + 0.8 * effort**2

    def moves(flow: Tensor) -> Tensor:
        served = (0.65 * effort / (1 + flow[..., 1:, :].sum(-2) @ effort).unsqueeze(-1))[..., None, :, None]
        return served * down + 0.3 * up + (0.7 - served) * stay

    return mf.Game(Formula(lambda flow: -costs), Formula(moves), stay[3, 0], 60, 3)


def corruption() -> mf.Game:
    """The honest, the corrupt and the dismissed. The honest expose the corrupt, who tempt the honest."""
    rates, per_mass = torch.zeros(3, 2, 3, dtype=F64), torch.zeros(3, 3, 2, 3, dtype=F64)
    rates[2, :, 0], rates[1, :, 2], rates[0, 1, 1], rates[1, 1, 0] = 0.1, 0.06, 0.2, 0.2
    per_mass[0, 1, :, 2], per_mass[1, 0, :, 1] = 0.3, 0.16
    wages, fines = vector(1, 2, 0).unsqueeze(-1), vector(0, 0.6, 0).unsqueeze(-1)
    reward = Formula(lambda flow: wages - fines * (0.3 + 1.5 * flow[..., :1, :].sum(-1, keepdim=True)))
    return mf.Game(reward, jumping(rates, per_mass), vector(0.6, 0.3, 0.1), 80, 2)


def age_groups() -> mf.Game:
    """Five populations are susceptible, exposed, infectious or recovered. The older suffer more."""
    contact, age, state = torch.linspace(0.3, 1, 4, dtype=F64), torch.arange(5, dtype=F64), torch.eye(4, dtype=F64)
    mixing = 0.55 * (-(age.unsqueeze(-1) - age).abs() / 1.5).softmax(0)
    costs, onward = (1 + 2 * age).view(-1, 1, 1) * state[2, :, None] + (1 - contact) ** 2, vector(0, 0.3, 0.15, 0.01)

    def moves(flow: Tensor) -> Tensor:
        leaves = onward[:, None] + state[0].outer(contact) * (flow[..., 2, :] @ contact @ mixing)[..., None, None]
        return torch.stack([1 - leaves, leaves], -1)

    transition = Formula(moves, (torch.arange(4).view(-1, 1, 1) + torch.arange(2)) % 4)
    return mf.Game(Formula(lambda flow: -costs), transition, vector(0.97, 0.02, 0.01, 0).repeat(5, 1), 80, 4)


def random_access() -> mf.Game:
    """Stations with a backlog may send, and get through unless another one does too."""
    (down, stay, up), sends = ladder(6), vector(0, 1)
    costs, arrivals = 0.15 * torch.arange(6, dtype=F64).unsqueeze(-1) + 0.6 * sends, (0.8 * stay + 0.2 * up)[:, 0]

    def moves(flow: Tensor) -> Tensor:
        through = ((-2 * flow[..., 1:, 1].sum(-1, keepdim=True)).exp() * sends)[..., None, :, None]
        return (through * down + (1 - through) * stay) @ arrivals

    return mf.Game(Formula(lambda flow: -costs), Formula(moves), stay[1, 0], 50, 2)


def investment() -> mf.Game:
    """Firms pay to raise their quality. The mean quality lowers profits, and makes success more likely."""
    (down, stay, up), quality, invests = ladder(10), torch.arange(10, dtype=F64), vector(0, 1)

    def mean(flow: Tensor) -> Tensor:
        return (flow.sum(-1) @ quality)[..., None, None]

    def moves(flow: Tensor) -> Tensor:
        succeeds = ((0.9 - quality / 10).outer(invests) * (0.6 + 0.04 * mean(flow))).unsqueeze(-1)
        return succeeds * up + 0.05 * down + (0.95 - succeeds) * stay

    reward = Formula(lambda flow: 0.9 * quality.unsqueeze(-1) / (1 + mean(flow)) - 1.2 * invests)
    return mf.Game(reward, Formula(moves), stay[0, 0], 50, 2)


GAMES: dict[str, Callable[[], mf.Game]] = {
    game.__name__: game
    for game in (
        *(cyber_security, vaccination, distancing, shared_server),
        *(corruption, age_groups, random_access, investment),  # these took no part in tuning the default solver
    )
}
