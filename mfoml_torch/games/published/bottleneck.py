"""The morning rush hour."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games import parts
from mfoml_torch.games.parts import check_sizes, constant


class ScheduleCosts(nn.Module):
    """A step in the queue costs. So does a step at work before it starts, and a step elsewhere after that."""

    depends_on = "nothing"
    at_work: Tensor
    queueing: Tensor

    def __init__(self, slots: int, start: int) -> None:
        super().__init__()
        states = torch.arange(slots + 2).unsqueeze(-1)
        self.register_buffer("at_work", states == 0)  # [S, 1]
        self.register_buffer("queueing", ((states > 0) & (states <= slots)).double())  # [S, 1]
        self.start = start
        self.queue_cost, self.early_cost, self.late_cost = constant(0.64), constant(0.39), constant(1.52)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        before = (t < self.start)[..., None, None]
        off_schedule = torch.where(before, self.early_cost * self.at_work, self.late_cost * ~self.at_work)
        return -(self.queue_cost * self.queueing + off_schedule)


class Queue(nn.Module):
    """Those in the queue move up one slot. Whoever leaves home waits until the mass ahead has passed."""

    moves_up: Tensor
    departs: Tensor
    steps_left: Tensor

    def __init__(self, slots: int) -> None:
        super().__init__()
        states, eye = torch.arange(slots + 2), torch.eye(slots + 2, dtype=torch.float64)
        moves_up = eye[(states - 1).clamp(min=0)].unsqueeze(1).repeat(1, 2, 1)
        moves_up[-1, 0], moves_up[-1, 1] = eye[-1], 0
        self.register_buffer("moves_up", moves_up)  # [S, A, S]
        self.register_buffer("departs", 1 - moves_up.sum(-1, keepdim=True))  # [S, A, 1]
        self.register_buffer("steps_left", states.double())  # [S]
        self.slots, self.capacity = slots, constant(1 / slots)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        # Slot 1 is about to pass. Of those who leave together, half are ahead on average.
        ahead = flow[..., 2:-1, :].sum((-2, -1)) + flow[..., -1, 1] / 2
        wait = (ahead / self.capacity).clamp(1, self.slots)[..., None, None, None]
        joins = (1 - (wait - self.steps_left).abs()).clamp(min=0)  # shared by the two nearest slots
        return torch.addcmul(self.moves_up, self.departs, joins)


@eager
def bottleneck(horizon: int = 120, slots: int = 40, start: int = 80, *, initial: TensorLike | None = None) -> Game:
    """Choose when to leave home, with a queue on the way and a fixed hour to be at work.

    The road lets the whole population through in `slots` steps, and work begins at step `start`. State 0 is work,
    state k is k steps of queue away from it, and the last is home, where everyone begins. The action matters only
    there. Not monotone.

    After Vickrey (1969), in the form of Arnott, de Palma and Lindsey (1990), with identical commuters. The whole
    steps, the slots and the sizes are chosen here. Constants: `reward.queue_cost`, `reward.early_cost`,
    `reward.late_cost`, `transition.capacity`.
    """
    slots, start = whole_number("slots", slots), whole_number("start", start, 0)
    check_sizes(horizon, slots + 2, 2, dense=2 + whole_number("horizon", horizon))
    return Game(
        ScheduleCosts(slots, min(start, horizon)),
        Queue(slots),
        parts.start(initial, [slots + 2], [0] * (slots + 1) + [1]),
        horizon,
        n_actions=2,
        state_names=["work", *(f"queue {k}" for k in range(1, slots + 1)), "home"],
        action_names=("wait", "leave"),
    )
