"""A linear-quadratic game approaches its closed form as its grids are refined."""

import pytest

from experiments.linear_quadratic import errors, in_continuous_time, in_steps


def test_the_recursion_tends_to_the_closed_form():
    assert in_steps(100_000) == pytest.approx(in_continuous_time(), rel=1e-4)


@pytest.mark.parametrize(
    ("steps", "exact", "orders"),
    [((4, 16), in_continuous_time(), (1, 1)), ((4, 4), in_steps(4), (2, 1))],
    ids=["all grids", "fixed steps"],
)
def test_the_errors_fall_at_their_orders(steps, exact, orders):
    coarse, fine = errors(steps[0], 33, 9, exact), errors(steps[1], 129, 33, exact)
    for before, after, order in zip(coarse, fine, orders, strict=True):
        assert after < before / 4 ** (0.8 * order)
