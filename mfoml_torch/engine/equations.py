"""The equations of one step of a game.

With the state masses μ, the policy π, the flow L, the discount γ, and a prime for the next step:

    L = μ π                  μ' = P(L)ᵀ L
    Q = R(L) + γ P(L) V'     V = max Q, or τ log Σ exp(Q/τ) at a temperature τ

Q and V are current values. In an equilibrium, π is a best response to Q. A timeline joins the steps.
"""

from torch import Tensor

from mfoml_torch.engine.kernels import Kernel


def flow_of(masses: Tensor, policy: Tensor) -> Tensor:
    """Return L `[..., S, A]`, from μ `[..., S]` and π `[..., S, A]`."""
    return masses.unsqueeze(-1) * policy


def next_masses(flow: Tensor, kernel: Kernel) -> Tensor:
    """Return μ' `[..., S]`, from L `[..., S, A]`."""
    return kernel.push_forward(flow)


def q_of(rewards: Tensor, kernel: Kernel, next_values: Tensor, discount: float | Tensor) -> Tensor:
    """Return Q `[..., S, A]`, from R `[..., S, A]` and V' `[..., S]`."""
    if isinstance(discount, Tensor):
        return rewards + discount * kernel.expect(next_values)
    return rewards.add(kernel.expect(next_values), alpha=discount)


def values_of(q: Tensor, temperature: float = 0.0) -> Tensor:
    """Return V `[..., S]`, from Q `[..., S, A]` with -inf at forbidden actions."""
    return temperature * (q / temperature).logsumexp(-1) if temperature else q.amax(-1)


def response_to(q: Tensor, temperature: float = 0.0) -> Tensor:
    """Return the π `[..., S, A]` that earns that V: softmax(Q/τ), or at τ = 0 even shares of the best actions."""
    if temperature:
        return (q / temperature).softmax(-1)
    best = (q == q.amax(-1, keepdim=True)).to(q.dtype)
    return best / best.sum(-1, keepdim=True)


def crowd(kind: str, flow: Tensor) -> Tensor:
    """Return the share of agents with the same state ("s"), action ("a") or both ("sa"), as `[..., S|1, A|1]`."""
    return flow if kind == "sa" else flow.sum(-1 if kind == "s" else -2, keepdim=True)
