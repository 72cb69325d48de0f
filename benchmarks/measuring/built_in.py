"""Built-in games, as a command line names them."""

from collections.abc import Callable

from torch import Tensor

import mfoml_torch as mf

LITERATURE = [
    "garnet",
    "graphon_sis",
    "ad_auction",
    "bottleneck",
    "congested_crowd",
    "nonlocal_aversion",
    "aiyagari_path",
    "ev_charging",
    "trade_crowding",
    "kuramoto",
]


def build(name: str, **others: Callable[..., mf.Game]) -> mf.Game:
    """Return the game of a name such as `sis`, or of a call such as `sis(horizon=5)`. `others` add to the names."""
    known = {name: getattr(mf.games, name) for name in mf.games.__all__} | others
    if name.partition("(")[0] not in known:
        raise SystemExit(f"Expected a game among {', '.join(known)}, got {name}.")
    if not isinstance(game := eval(name if "(" in name else f"{name}()", known), mf.Game):
        raise SystemExit(f"Expected a game of listed states, got {name}.")
    return game


def uniform(game: mf.Game) -> Tensor:
    """Return the policy `[T, S, A]` that is uniform over the allowed actions."""
    allowed = game.allowed.double()
    return allowed / allowed.sum(-1, keepdim=True)


def unknowns(name: str) -> str:
    """Write the number of entries in a policy of a game."""
    return f"{build(name).allowed.numel():,}"
