"""The built-in games beside their twins in MFGLib 0.3.0, whose T is our horizon less one."""

from functools import partial

from mfglib.env import Environment

from mfoml_torch import games

TWINS = {
    "sis()": (games.sis, Environment.susceptible_infected),
    "building_evacuation(6, 3, 5, 5)": (
        partial(games.building_evacuation, 6, 3, 5, 5),
        partial(Environment.building_evacuation, 5, 3, 5, 5),
    ),
    "building_evacuation()": (games.building_evacuation, Environment.building_evacuation),
    "crowd_motion()": (games.crowd_motion, Environment.crowd_motion),
    "rock_paper_scissors()": (games.rock_paper_scissors, Environment.rock_paper_scissors),
    "beach_bar()": (games.beach_bar, Environment.beach_bar),
    "random_linear()": (games.random_linear, Environment.random_linear),
    "left_right()": (games.left_right, Environment.left_right),
    "treasure_hunting()": (games.treasure_hunting, Environment.conservative_treasure_hunting),
    "equilibrium_price()": (games.equilibrium_price, Environment.equilibrium_price),
    "sis(horizon=5)": (partial(games.sis, 5), partial(Environment.susceptible_infected, 4)),
}
