"""The built-in games. Each function returns a float64 `Game` on the CPU, and takes `initial=`, `[S]` or `[P, S]`.

Three return a float32 `ContinuousGame` instead, and their `initial=` is a sample `[M, D]`.

A game's constants are frozen parameters of its modules. To fit one, call `requires_grad_()` on it, as in
`game.reward.crowding.requires_grad_()`.
"""

from mfoml_torch.games.classic.beach_bar import beach_bar
from mfoml_torch.games.classic.building_evacuation import building_evacuation
from mfoml_torch.games.classic.congestion import congestion
from mfoml_torch.games.classic.crowd_motion import crowd_motion
from mfoml_torch.games.classic.equilibrium_price import equilibrium_price
from mfoml_torch.games.classic.left_right import left_right
from mfoml_torch.games.classic.linear_quadratic import linear_quadratic
from mfoml_torch.games.classic.random_linear import random_linear
from mfoml_torch.games.classic.rock_paper_scissors import rock_paper_scissors
from mfoml_torch.games.classic.sis import sis
from mfoml_torch.games.classic.treasure_hunting import treasure_hunting
from mfoml_torch.games.continuous.flock import flock
from mfoml_torch.games.continuous.liquidation import liquidation
from mfoml_torch.games.continuous.systemic_risk import systemic_risk
from mfoml_torch.games.published.ad_auction import ad_auction
from mfoml_torch.games.published.aiyagari_path import aiyagari_path
from mfoml_torch.games.published.bottleneck import bottleneck
from mfoml_torch.games.published.congested_crowd import congested_crowd
from mfoml_torch.games.published.ev_charging import ev_charging
from mfoml_torch.games.published.garnet import garnet
from mfoml_torch.games.published.graphon_sis import graphon_sis
from mfoml_torch.games.published.kuramoto import kuramoto
from mfoml_torch.games.published.nonlocal_aversion import nonlocal_aversion
from mfoml_torch.games.published.predator_prey import predator_prey
from mfoml_torch.games.published.trade_crowding import trade_crowding
from mfoml_torch.games.roads.dynamic_routing import dynamic_routing
from mfoml_torch.games.shocks.economy import economy
from mfoml_torch.games.shocks.moving_bar import moving_bar
from mfoml_torch.games.shocks.new_strain import new_strain
from mfoml_torch.games.stationary.aiyagari import aiyagari
from mfoml_torch.games.stationary.bus_engines import bus_engines

__all__ = [
    "ad_auction",
    "aiyagari",
    "aiyagari_path",
    "beach_bar",
    "bottleneck",
    "building_evacuation",
    "bus_engines",
    "congested_crowd",
    "congestion",
    "crowd_motion",
    "dynamic_routing",
    "economy",
    "equilibrium_price",
    "ev_charging",
    "flock",
    "garnet",
    "graphon_sis",
    "kuramoto",
    "left_right",
    "linear_quadratic",
    "liquidation",
    "moving_bar",
    "new_strain",
    "nonlocal_aversion",
    "predator_prey",
    "random_linear",
    "rock_paper_scissors",
    "sis",
    "systemic_risk",
    "trade_crowding",
    "treasure_hunting",
]
