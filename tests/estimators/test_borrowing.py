"""What the estimators work out from all moves together."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from mfoml_torch.estimators import geometry
from mfoml_torch.estimators.frequencies import shrunk


def counted(probabilities, trials, seed=0):
    draws = torch.multinomial(probabilities, trials, True, generator=torch.Generator().manual_seed(seed))
    return torch.zeros_like(probabilities).scatter_add_(1, draws, torch.ones_like(draws).double())


def error_ratio(probabilities, trials):
    counts = counted(probabilities, trials)
    return (shrunk(counts) - probabilities).norm() / (counts / trials - probabilities).norm()


def test_a_shared_slip_is_known_better_than_its_frequencies_and_a_wall_stays_apart():
    probabilities = torch.tensor([[0.84, 0.04, 0.04, 0.04, 0.04]] * 200 + [[0.5, 0.5, 0, 0, 0]] * 2).double()
    assert error_ratio(probabilities, 200) < 0.3
    assert (shrunk(counted(probabilities, 200))[-2:] - probabilities[-2:]).abs().max() < 0.1


@given(st.integers(0, 99), st.sampled_from([1, 30, 300]))
def test_unlike_probabilities_come_to_no_harm_and_no_move_is_invented(seed, trials):
    logits = torch.randn(80, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    counts = counted(logits.softmax(-1), trials)
    assert torch.equal(shrunk(counts) > 0, counts > 0)
    assert torch.allclose(shrunk(counts).sum(-1), torch.ones(80).double())
    assert error_ratio(logits.softmax(-1), trials) < 1.3


@given(st.integers(0, 99), st.integers(13, 40))
def test_coordinates_put_a_rings_neighbours_closest_however_its_states_are_numbered(seed, length):
    ring = torch.randperm(length + 1, generator=torch.Generator().manual_seed(seed))
    ring, unseen, moves = ring[1:], ring[0], torch.zeros(length + 1, 2, length + 1)
    moves[ring, 0, ring.roll(1)] = moves[ring, 1, ring.roll(-1)] = 50
    places = geometry.coordinates(moves, torch.zeros(length + 1, 8))
    closest = ring[torch.cdist(places[ring], places[ring]).argsort(1)[:, 1:3]]
    assert torch.equal(closest.sort(1).values, torch.stack([ring.roll(1), ring.roll(-1)], 1).sort(1).values)
    assert not places[unseen].any()
    assert torch.allclose(geometry.coordinates(moves, -places.flip(1)), -places.flip(1), atol=1e-4)
