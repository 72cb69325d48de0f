"""The built-in games. Each function returns a float64 `Game` and takes `initial=`, a distribution `[S]`.

A game's constants are frozen parameters of its modules. To fit one, call `requires_grad_()` on it, as in
`game.reward.crowding.requires_grad_()`.
"""

from mfoml_torch.games.beach_bar import beach_bar
from mfoml_torch.games.building_evacuation import building_evacuation
from mfoml_torch.games.congestion import congestion
from mfoml_torch.games.crowd_motion import crowd_motion
from mfoml_torch.games.equilibrium_price import equilibrium_price
from mfoml_torch.games.left_right import left_right
from mfoml_torch.games.linear_quadratic import linear_quadratic
from mfoml_torch.games.random_linear import random_linear
from mfoml_torch.games.rock_paper_scissors import rock_paper_scissors
from mfoml_torch.games.sis import sis
from mfoml_torch.games.treasure_hunting import treasure_hunting

__all__ = [
    "beach_bar",
    "building_evacuation",
    "congestion",
    "crowd_motion",
    "equilibrium_price",
    "left_right",
    "linear_quadratic",
    "random_linear",
    "rock_paper_scissors",
    "sis",
    "treasure_hunting",
]
