"""Where a fit starts. A game may have several equilibria, and the counts tell which one was played."""

from contextlib import suppress

import torch
from torch import Tensor

from mfoml_torch.data.choices.likelihood import Logits, Responses, as_vector, assign, observed_policy, trainable
from mfoml_torch.data.choices.scoring import OUT_OF_BOUNDS, FisherScoring
from mfoml_torch.game.flows import induced_flow
from mfoml_torch.game.game import Game

# Two policies that differ by less than this are one equilibrium.
_SAME = 1e-5


def best_search(game: Game, counts: Tensor, temperature: float) -> FisherScoring:
    """Return the search with the best likelihood, from the trainable parameters of a float64 game or from the counts.

    The latter starts at the parameters under which the counts best answer their own flow (Hotz and Miller, 1993), and
    at the equilibrium next to them. It is enough if it ends at a strict maximum, in the equilibrium that `solve` finds.
    """
    parameters, source = trainable(game), Logits(game, temperature)
    start, searches = as_vector(parameters), []
    if source.depends_on_flow():
        with suppress(*OUT_OF_BOUNDS):
            policy = observed_policy(game, counts)
            FisherScoring(Responses(game, temperature, induced_flow(game, policy)), counts).run(thorough=False)
            searches.append(near := FisherScoring(Logits(game, temperature, policy), counts).run())
            if near.converged and not near.information.n_flat:
                usual = Logits(game, temperature)().softmax(-1)
                if torch.allclose(usual, near.here.logits.softmax(-1), 0, _SAME):
                    return near
    assign(parameters, start)
    try:
        own = FisherScoring(source, counts).run()
    except OUT_OF_BOUNDS:
        if not searches:
            raise
        return searches[0]
    return next((x for x in searches if x.here.log_likelihood > own.here.log_likelihood + own.negligible), own)
