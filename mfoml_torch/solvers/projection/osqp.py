"""The projection by OSQP: sparse and fast, without gradients."""

import signal
from typing import Any

import numpy as np
import osqp
import torch
from scipy import sparse
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager, on_values, without_derivative
from mfoml_torch.engine.tables import compact
from mfoml_torch.solvers.projection.polytope import Polytope, ProjectionError

_VERSION_1 = not osqp.__version__.startswith("0.")
_SOLVE_OPTIONS = {"raise_error": False} if _VERSION_1 else {}
_RESIDUALS = ("prim_res", "dual_res") if _VERSION_1 else ("pri_res", "dua_res")
_TOLERANCE = 1e-8
_SETTINGS = {
    "verbose": False,
    # The objective is the identity and the constraints hold probabilities, so the problem is well scaled as it is.
    "scaling": 0,
    "rho": 5.0,
    "check_termination": 5,
    # A relative tolerance would loosen the constraints on the flow whenever the point is large.
    "eps_rel": 1e-12,
    # The polytope is never empty and the objective is bounded, so a verdict of infeasibility is always false.
    "eps_prim_inf": 1e-15,
    "eps_dual_inf": 1e-15,
    "max_iter": 200_000,
    "adaptive_rho_interval": 100,  # otherwise it follows the clock, and runs differ
    "polishing" if _VERSION_1 else "polish": True,
    "warm_starting" if _VERSION_1 else "warm_start": True,
}


class OSQPProjection(nn.Module):
    """The Euclidean projection onto the flows of all policies, to 1e-8, by OSQP.

    It keeps its factorisation while the transitions stay the same, and starts from its last result. Both are
    left behind by a copy or a pickle. It has no gradient; `QPTHProjection` has.
    """

    def __init__(self) -> None:
        super().__init__()
        self._problem: _Problem | None = None

    def reset(self) -> None:
        """Forget the factorisation and the last result."""
        self._problem = None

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
        """Return the valid flow `[..., T, S, A]` nearest to `point`, in its dtype and on its device.

        Args:
            point: `[..., T, S, A]`.
            transitions: `[T-1, S, A, S]`, or `[T-1, S, A, K]` with `successors`. A fixed kernel needs no first axis.
            initial: `[S]`.
            successors: `[S, A, K]`, the next states of sparse transitions.
            action_mask: Bools that broadcast to `[T, S, A]`. Forbidden pairs get no mass.
        """
        given = {"point": point, "transitions": transitions, "initial": initial}
        tensors = [checks.as_floats(name, value) for name, value in given.items()]
        (flow,) = on_values(lambda *values: [self._project(*values, successors, action_mask)], *tensors)
        refusal = RuntimeError('OSQPProjection has no gradient. Use QPTHProjection, or projection="qpth".')
        return without_derivative(flow, tensors, refusal)

    def _project(self, point: Tensor, *constraints: Any) -> Tensor:
        polytope = Polytope.checked(point, *constraints)
        # A failure may leave NaN in the warm start, so the problem is kept only after success.
        problem, self._problem = self._problem, None
        if problem is None or not problem.adopt(polytope):
            problem = _Problem(polytope, problem)
        points = point.to("cpu", torch.float64).reshape(-1, *point.shape[-3:])
        flows = torch.stack([problem.project(one) for one in points])
        problem.polytope.verify("OSQP", points, flows)
        self._problem = problem
        return flows.clamp(min=0).view(point.shape).to(point)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_problem": None}


class _Problem:
    """An OSQP solver that is set up for one pattern of constraints."""

    def __init__(self, polytope: Polytope, previous: "_Problem | None") -> None:
        self.polytope, self.matrix = _snapshot(polytope), _constraints(polytope)
        self.solver = osqp.OSQP()
        n = self.matrix.shape[1]
        identity = sparse.identity(n, format="csc")
        self.solver.setup(identity, np.zeros(n), self.matrix.copy(), *_bounds(polytope), **_SETTINGS)
        self.last: tuple[np.ndarray, np.ndarray] | None = None
        if previous is not None and previous.last and torch.equal(previous.polytope.live, polytope.live):
            self.solver.warm_start(x=previous.last[0], y=previous.last[1])

    def adopt(self, polytope: Polytope) -> bool:
        """Switch to `polytope` with the least work, or return False if that needs a new set-up."""
        old = self.polytope
        same_matrix = all(
            (a is None and b is None) or (a is not None and b is not None and torch.equal(a, b))
            for a, b in (
                (old.transitions, polytope.transitions),
                (old.successors, polytope.successors),
                (old.allowed, polytope.allowed),
                (old.initial > 0, polytope.initial > 0),
            )
        )
        if same_matrix and torch.equal(old.initial, polytope.initial):
            return True
        if not same_matrix:
            matrix = _constraints(polytope)
            if not (
                torch.equal(old.live, polytope.live)
                and np.array_equal(matrix.indptr, self.matrix.indptr)
                and np.array_equal(matrix.indices, self.matrix.indices)
            ):
                return False
            self.solver.update(Ax=matrix.data)
        lower, upper = _bounds(polytope)
        self.solver.update(l=lower, u=upper)
        self.polytope = _snapshot(polytope)
        return True

    def project(self, point: Tensor) -> Tensor:
        """Project one point `[T, S, A]`."""
        live = self.polytope.live
        self.solver.update(q=np.ascontiguousarray(-point[live].numpy()))
        # A rough solve mostly finds which entries are zero, and polishing then gives the exact result.
        for tolerance in (100 * _TOLERANCE, _TOLERANCE):
            self.solver.update_settings(eps_abs=tolerance)
            result = self._solved()
            if result.info.status not in ("solved", "solved inaccurate", "maximum iterations reached"):
                raise ProjectionError(f"OSQP ended with the status {result.info.status!r}.")
            if max(getattr(result.info, name) for name in _RESIDUALS) <= _TOLERANCE / 100:
                break
        self.last = result.x.copy(), result.y.copy()
        return torch.zeros_like(point).masked_scatter(live, torch.from_numpy(self.last[0]))

    def _solved(self) -> Any:
        """Run OSQP. It takes Ctrl-C for itself and stops, so the signal is sent again, for Python to handle."""
        while (result := self.solver.solve(**_SOLVE_OPTIONS)).info.status == "interrupted":
            signal.raise_signal(signal.SIGINT)
        return result


def _constraints(polytope: Polytope) -> sparse.csc_matrix:
    """Return A stacked on the identity, in the sorted order in which OSQP takes new values."""
    rows, columns, values = (x.numpy() for x in polytope.entries(keep_zeros=False))
    equations = sparse.csc_matrix((values, (rows, columns)))
    matrix = sparse.vstack([equations, sparse.identity(equations.shape[1])], format="csc")
    matrix.sort_indices()
    return matrix


def _bounds(polytope: Polytope) -> tuple[np.ndarray, np.ndarray]:
    masses, n = polytope.right_side().numpy(), int(polytope.live.sum())
    return np.concatenate([masses, np.zeros(n)]), np.concatenate([masses, np.full(n, np.inf)])


def _snapshot(polytope: Polytope) -> Polytope:
    """Copy a polytope, since its owner may later change the tensors in place."""
    transitions = compact(polytope.transitions.detach(), 3).clone().expand_as(polytope.transitions)
    successors = None if polytope.successors is None else polytope.successors.clone()
    return Polytope(transitions, polytope.initial.detach().clone(), successors, polytope.allowed.clone())
