"""The projection by qpth: dense, batched and differentiable."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.solvers.projection.polytope import Polytope, ProjectionError

# qpth holds about this many dense matrices of the unknowns' size for each point.
_MATRICES = 20
# qpth's backward pass raises slacks and multipliers to 1e-8, which matters less in larger units. Its iteration has no
# safeguard, and where it fails, other units give it another path.
_SCALES = (1e3, 30.0, 1.0)


class QPTHProjection(nn.Module):
    """The Euclidean projection onto the flows of all policies, by qpth. It needs the extra `[qpth]`.

    It is differentiable, once, in the point, the transitions and the initial distribution. Which states are
    reachable counts as fixed: a probability of 0 that leads to an unreachable state gets the gradient 0.
    Its cost is cubic in the number of reachable pairs, so it suits up to about a thousand.
    """

    @eager
    def forward(
        self,
        point: TensorLike,
        transitions: TensorLike,
        initial: TensorLike,
        *,
        successors: TensorLike | None = None,
        action_mask: TensorLike | None = None,
    ) -> Tensor:
        """Return the valid flow `[..., T, S, A]` nearest to `point`. The arguments are `OSQPProjection`'s."""
        point = checks.as_floats("point", point)
        polytope = Polytope.checked(point, transitions, initial, successors, action_mask)
        points = point.to("cpu", torch.float64).reshape(-1, *point.shape[-3:])
        n = int(polytope.live.sum())
        checks.check_size("QPTHProjection", (len(points), _MATRICES, n, n), "OSQPProjection is sparse.")
        for scale in _SCALES:
            try:
                flows = _project(polytope, points, scale)
                polytope.verify("qpth", points, flows)
                break
            except ProjectionError:
                if scale == _SCALES[-1]:
                    raise
        return (flows - flows.detach().clamp(max=0)).view(point.shape).to(point)


def _project(polytope: Polytope, points: Tensor, scale: float) -> Tensor:
    """Project `points` `[B, T, S, A]`, handing qpth flows that are `scale` times as large."""
    qp = checks.import_extra("qpth.qp", "qpth")
    rows, columns, values = polytope.entries(keep_zeros=True)
    masses, live = polytope.right_side(), polytope.live
    # qpth divides by zero if its first guess is feasible already, or if a bound's slack cannot move. So one more
    # unknown, with a negative target, makes that guess infeasible, and an only action, whose mass is fixed by what
    # flows in, gets no bound.
    targets = nn.functional.pad(points[:, live], (0, 1), value=-1)
    bounded = nn.functional.pad((live.sum(-1, keepdim=True) > 1).expand_as(live)[live], (0, 1), value=True)
    identity = torch.eye(len(bounded), dtype=torch.float64)
    matrix = masses.new_zeros(len(masses), len(bounded)).index_put((rows, columns), values, accumulate=True)
    # Uneven weights on the bounds change no result, and keep symmetric problems from giving exact zeros too.
    bounds = -identity[bounded] * (1.5 + torch.arange(len(bounded)).cos() / 2)
    shared = identity, bounds, masses.new_zeros(int(bounded.sum())), matrix, scale * masses
    # qpth would average a shared argument's gradient over the batch, so each is expanded first.
    quadratic, *constraints = (x.expand(len(points), *x.shape) for x in shared)
    solve = qp.QPFunction(eps=1e-12 * scale, verbose=-1, notImprovedLim=10, maxIter=100, check_Q_spd=False)
    try:
        unknowns = solve(quadratic, -scale * targets, *constraints)
    except RuntimeError as error:
        raise ProjectionError(f"qpth failed: {error}") from error
    return torch.zeros_like(points).masked_scatter(live, unknowns[:, :-1] / scale)
