"""Small games in which the crowd acts through the moves, and not in a linear way."""

from collections.abc import Callable

import torch
from simulators import F64, Formula
from torch import Tensor

import mfoml_torch as mf


def _trial(succeeds: Callable[[Tensor, Tensor], Tensor], after_success: Tensor, after_failure: Tensor) -> Formula:
    """Return the transition to one of two states `[S, A]`, by a probability of success `[..., S, A]`."""

    def moves(t: Tensor, flow: Tensor) -> Tensor:
        probability = succeeds(t, flow).expand_as(flow)
        return torch.stack([probability, 1 - probability], -1)

    return Formula(moves, torch.stack(torch.broadcast_tensors(after_success, after_failure), -1))


def _game(reward: Tensor, moves: Formula, initial: list[float], horizon: int) -> mf.Game:
    return mf.Game(Formula(lambda t, flow: reward.to(flow)), moves, initial, horizon, reward.shape[-1])


def job_search() -> mf.Game:
    """Workers apply to one of three markets, or to none. A better wage has fewer vacancies, and jobs are lost."""
    state, action = torch.arange(4)[:, None], torch.arange(4)
    vacancies, wage = torch.tensor([0, 0.2, 0.08, 0.03], dtype=F64), torch.tensor([0, 0.5, 1, 1.6], dtype=F64)

    def succeeds(t: Tensor, flow: Tensor) -> Tensor:
        hired = 1 - torch.exp(-vacancies / (flow[..., :1, :] + 0.01))
        return torch.where(state == 0, hired, 0.85)

    moves = _trial(succeeds, torch.where(state == 0, action, state), 0 * state)
    return _game(wage[state] - 0.2 * (action > 0), moves, [1, 0, 0, 0], 8)


def motorway() -> mf.Game:
    """Drivers wait, or take a free or a tolled lane to the next junction. A full lane jams."""
    state, capacity = torch.arange(6)[:, None], torch.tensor([1, 0.12, 0.2], dtype=F64)
    drives, toll = torch.tensor([0, 1, 1]), torch.tensor([0, 0.2, 0.6])
    moves = _trial(lambda t, flow: drives / (1 + (flow / capacity) ** 3), (state + 1).clamp(max=5), state)
    return _game(0.3 * state - toll, moves, [0.7, 0.3, 0, 0, 0, 0], 8)


def radio() -> mf.Game:
    """Devices clear a backlog at one of three powers. The mean power of all is each one's interference."""
    backlog, power = torch.arange(5)[:, None], torch.tensor([0, 1, 3], dtype=F64)

    def succeeds(t: Tensor, flow: Tensor) -> Tensor:
        interference = (flow * power).sum((-2, -1), keepdim=True)
        return (power > 0) * torch.exp(-(0.1 + 2.5 * interference) / power.clamp(min=1))

    moves = _trial(succeeds, (backlog - 2).clamp(min=0), (backlog + 1).clamp(max=4))
    return _game(-0.3 * backlog - 0.2 * power, moves, [0.2] * 5, 10)


def parking() -> mf.Game:
    """Drivers try one of three car parks, or go on circling. The nearer one is smaller, and fills for good."""
    state, action = torch.arange(4)[:, None], torch.arange(4)
    spaces, worth = torch.tensor([0, 0.15, 0.3, 0.6], dtype=F64), torch.tensor([-0.3, 1, 0.6, 0.2])

    def succeeds(t: Tensor, flow: Tensor) -> Tensor:
        free = (spaces - flow.sum(-1)).clamp(min=0).unsqueeze(-2)
        return (0.7 * free / (flow[..., :1, :] + 0.02)).clamp(max=1)

    moves = _trial(succeeds, torch.where(state == 0, action, state), state)
    return _game(worth[state] - 0.15 * (action > 0), moves, [1, 0, 0, 0], 6)


def fishery() -> mf.Game:
    """Boats fill their hold on a near or a far ground, where the catch falls with the fleet, and sell it in port."""
    hold, crowding = torch.arange(5)[:, None], torch.tensor([0, 5, 2], dtype=F64)
    in_port, fuel = torch.arange(3) == 0, torch.tensor([0, 0.1, 0.3])
    moves = _trial(
        lambda t, flow: torch.exp(-crowding * flow.sum(-2, keepdim=True)), (hold + 1).clamp(max=4) * ~in_port, hold
    )
    return _game(in_port * hold**1.3 - fuel, moves, [1, 0, 0, 0, 0], 10)


def promotion() -> mf.Game:
    """Staff rise by outworking the others of their rank, and else stay."""
    rank, effort = torch.arange(5)[:, None], torch.arange(4, dtype=F64)

    def succeeds(t: Tensor, flow: Tensor) -> Tensor:
        usual = (flow * effort).sum(-1, keepdim=True) / (flow.sum(-1, keepdim=True) + 0.02)
        return 0.8 * torch.sigmoid(2 * (effort - usual) - 1)

    moves = _trial(succeeds, (rank + 1).clamp(max=4), rank)
    return _game(0.4 * rank - 0.12 * effort**2, moves, [0.6, 0.4, 0, 0, 0], 8)


def doorway() -> mf.Game:
    """People wait, walk or push through three doors in a row. Pushing gets ahead, but slows the door for all."""
    room, force = torch.arange(4)[:, None], torch.tensor([0, 1, 2.5], dtype=F64)

    def succeeds(t: Tensor, flow: Tensor) -> Tensor:
        pressure = (flow * force).sum(-1, keepdim=True)
        return 1 - torch.exp(-force / (0.5 + 12 * pressure**2))

    moves = _trial(succeeds, (room + 1).clamp(max=3), room)
    return _game(-0.5 * (room < 3) - 0.06 * force**2, moves, [0.6, 0.3, 0.1, 0], 10)


def malware() -> mf.Game:
    """Clean machines may pay to filter an infection that spreads past a threshold. Infected ones may pay for repair."""
    infected, pays = torch.arange(2)[:, None], torch.arange(2, dtype=F64)

    def falls_ill(t: Tensor, flow: Tensor) -> Tensor:
        spread = 0.8 * torch.sigmoid(15 * (flow[..., 1:, :].sum(-1, keepdim=True) - 0.3))
        return torch.where(infected == 1, 0.9 - 0.5 * pays, spread * (1 - 0.8 * pays))

    moves = _trial(falls_ill, torch.ones(2, 2, dtype=torch.long), 0 * infected)
    return _game(-infected - pays * (0.3 + 0.5 * infected), moves, [0.7, 0.3], 12)


GAMES = {make.__name__: make for make in (job_search, motorway, radio, parking)}
# Nothing in the learners is tuned on these.
HELD_OUT = {make.__name__: make for make in (fishery, promotion, doorway, malware)}
