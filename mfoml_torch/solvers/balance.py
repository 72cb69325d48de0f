"""Balancing a stationary flow so exactly that it is the long run of its own policy.

Near an equilibrium, crowds may trade only a trickle of agents, and that trickle alone decides how large each crowd is
in the long run. Newton's method balances it to within the rounding of the crowds, which may be all of it.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from mfoml_torch.core.matrices import Matrices
from mfoml_torch.core.policies import followed_by
from mfoml_torch.core.timelines.resolvent import net_arrivals
from mfoml_torch.solvers.linear.conditions import NO_MASS, as_array
from mfoml_torch.solvers.problem import Problem

# Each round gains fewer digits the thinner the trickle is.
_ROUNDS = 30


def steady_policy(problem: Problem, flow: Tensor, policy: Tensor) -> Tensor:
    """Return the policy of the balanced flow nearest to `flow` `[1, S, A]`. It is `policy` where there is no mass."""
    pairs = as_array(flow.double())
    steady = problem.conditions.as_tensor(_balanced(pairs, problem.conditions.at(pairs, pairs > 0).moves))
    return followed_by(steady, policy, problem.allowed).to(policy)


def _balanced(flow: np.ndarray, moves: Matrices) -> np.ndarray:
    """Return the flow `[1, S, A]` nearest to this one, in relative terms, under which the `moves` P change no mass.

    With B = P − E, where E gives each pair's own state, the change is d∘(B λ), and (Bᵀ diag(d) B) λ = −Bᵀ d.
    """
    (_, n_states, n_actions), pairs = flow.shape, flow.ravel()
    chances = sparse.coo_matrix(moves[0] if isinstance(moves, np.ndarray) else moves)
    rows, sources, targets = chances.row, chances.row // n_actions, chances.col
    entries = np.append(chances.data, -chances.data), (np.append(rows, rows), np.append(targets, sources))
    changes = sparse.csr_matrix(entries, chances.shape)
    for _ in range(_ROUNDS):
        matrix = changes.T @ sparse.diags(pairs) @ changes
        # It is singular in what is common to a closed class, which changes no flow.
        matrix = matrix + sparse.diags(np.finfo(float).eps * matrix.diagonal() + NO_MASS)
        excess = net_arrivals(pairs[rows] * chances.data, sources, targets, n_states)
        try:
            shift = changes @ splu(matrix.tocsc()).solve(-excess)
        except RuntimeError:  # a trickle is lost in rounding altogether
            break
        pairs = pairs * np.exp(shift.clip(-1, 1))
        if abs(shift[pairs > 0]).max() < 1e-13:
            break
    return pairs.reshape(flow.shape)
