"""The built-in games at sizes that any test can afford."""

import mfoml_torch as mf

# The others are small by default.
SIZES = {
    "ad_auction": {"horizon": 3, "n": 14, "bidders": 3},
    "aiyagari": {"n": 12},
    "aiyagari_path": {"horizon": 4, "n": 12},
    "bottleneck": {"horizon": 6, "slots": 3, "start": 4},
    "congested_crowd": {"horizon": 5, "n": 4},
    "dynamic_routing": {"max_slowdown": 2},
    "economy": {"horizon": 3, "n": 6, "n_actions": 4, "n_shocks": 3},
    "moving_bar": {"horizon": 4, "n": 9},
    "new_strain": {"horizon": 6},
    "ev_charging": {"horizon": 6, "levels": 9, "rates": 3},
    "garnet": {"horizon": 4, "n_states": 4, "n_actions": 3, "branching": 2, "seed": 1},
    "graphon_sis": {"horizon": 6, "classes": 5},
    "kuramoto": {"horizon": 5, "n": 8, "n_drifts": 3, "dt": 0.3, "coupling": 3.0},
    "nonlocal_aversion": {"horizon": 5, "n": 4, "width": 0.2},
    "predator_prey": {"horizon": 3, "n": 3},
    "trade_crowding": {"horizon": 5, "low": -2, "high": 9, "fastest": 2},
}


# Those with tables [T, S, A]. The others have tests of their own.
OTHERS = ("aiyagari", "bus_engines", "predator_prey", "economy", "moving_bar", "new_strain")
CONTINUOUS = ("flock", "liquidation", "systemic_risk")
LISTED = [name for name in mf.games.__all__ if name not in CONTINUOUS]
PLAIN = [name for name in LISTED if name not in OTHERS]


def small(name, **arguments):
    return getattr(mf.games, name)(**SIZES.get(name, {}) | arguments)
