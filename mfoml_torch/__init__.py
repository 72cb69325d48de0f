"""Solve and learn games with very many similar players, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from mfoml_torch import games, interop
from mfoml_torch.continuous.game import ContinuousGame
from mfoml_torch.data.choices.fit import Fit, fit_game
from mfoml_torch.engine.distributions import policy_from_flow
from mfoml_torch.engine.modes import NoGradient
from mfoml_torch.estimators.adaptive import AdaptiveReward
from mfoml_torch.estimators.experience import Experience
from mfoml_torch.estimators.linear_reward import LinearReward
from mfoml_torch.estimators.linear_transition import LinearTransition
from mfoml_torch.estimators.nearby import NearbyReward
from mfoml_torch.estimators.neural import MLPReward, MLPTransition, MonotoneReward
from mfoml_torch.estimators.tabular import TabularReward, TabularTransition
from mfoml_torch.game.flows import best_response, exploitability, induced_flow, q_values
from mfoml_torch.game.game import Game
from mfoml_torch.game.grid import Dynamics, Grid
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.layers.equilibrium import EquilibriumLayer
from mfoml_torch.learning.master.bound import exploitability_bound
from mfoml_torch.simulation.acting import act
from mfoml_torch.simulation.deviation.gain import DeviationGain, deviation_gain
from mfoml_torch.simulation.environment import Environment
from mfoml_torch.simulation.nash.nash_conv import NashConv, nash_conv
from mfoml_torch.simulation.simulator import Population
from mfoml_torch.solvers.base import Solver, State
from mfoml_torch.solvers.full_solve import FullSolve
from mfoml_torch.solvers.methods.accelerated_mirror_descent import AcceleratedMirrorDescent
from mfoml_torch.solvers.methods.fbs import FBS
from mfoml_torch.solvers.methods.fictitious_play import FictitiousPlay
from mfoml_torch.solvers.methods.mfomo import MFOMO
from mfoml_torch.solvers.methods.mirror_descent import MirrorDescent
from mfoml_torch.solvers.methods.newton import Newton
from mfoml_torch.solvers.methods.path_following import PathFollowing
from mfoml_torch.solvers.methods.prior_descent import PriorDescent
from mfoml_torch.solvers.methods.projected_ascent import ProjectedAscent
from mfoml_torch.solvers.methods.sampled_mirror_descent import SampledMirrorDescent
from mfoml_torch.solvers.projection.osqp import OSQPProjection
from mfoml_torch.solvers.projection.polytope import ProjectionError
from mfoml_torch.solvers.projection.qpth import QPTHProjection
from mfoml_torch.solvers.solution import NotConverged, Record, Solution
from mfoml_torch.solvers.solve import solve
from mfoml_torch.solvers.tuning import tune
from mfoml_torch.solvers.welfare.planner import Optimum, price_of_anarchy, social_optimum
from mfoml_torch.solvers.welfare.returns import social_welfare
from mfoml_torch.storage.saving import load_model, load_policy

if TYPE_CHECKING:
    from mfoml_torch import plots
    from mfoml_torch.data.choices.inverse import InverseGame
    from mfoml_torch.data.logs.counts import read_counts
    from mfoml_torch.data.logs.estimate import Estimate, estimate
    from mfoml_torch.learning.checkpoint_io import AtomicCheckpointIO
    from mfoml_torch.learning.continuous import ContinuousLearner
    from mfoml_torch.learning.master.learner import MasterLearner
    from mfoml_torch.learning.mfoml import MFOML
    from mfoml_torch.learning.monitor import RegretMonitor
    from mfoml_torch.simulation.playing import play
    from mfoml_torch.simulation.writing import write_log
    from mfoml_torch.solvers.frame import to_frame

# Lightning, Matplotlib and pandas take seconds to import, so what needs them loads on first use.
_LAZY = {
    "AtomicCheckpointIO": "learning.checkpoint_io",
    "ContinuousLearner": "learning.continuous",
    "Estimate": "data.logs.estimate",
    "InverseGame": "data.choices.inverse",
    "MFOML": "learning.mfoml",
    "MasterLearner": "learning.master.learner",
    "RegretMonitor": "learning.monitor",
    "plots": "plots",
    "estimate": "data.logs.estimate",
    "to_frame": "solvers.frame",
    "play": "simulation.playing",
    "read_counts": "data.logs.counts",
    "write_log": "simulation.writing",
}

__all__ = [
    "FBS",
    "MFOML",
    "MFOMO",
    "AcceleratedMirrorDescent",
    "AdaptiveReward",
    "AtomicCheckpointIO",
    "ContinuousGame",
    "ContinuousLearner",
    "DeviationGain",
    "Dynamics",
    "Environment",
    "EquilibriumLayer",
    "Estimate",
    "Experience",
    "FictitiousPlay",
    "Fit",
    "FullSolve",
    "Game",
    "Grid",
    "InverseGame",
    "LinearReward",
    "LinearTransition",
    "MLPReward",
    "MLPTransition",
    "MasterLearner",
    "MirrorDescent",
    "MonotoneReward",
    "NashConv",
    "NearbyReward",
    "Newton",
    "NoGradient",
    "NotConverged",
    "OSQPProjection",
    "Optimum",
    "PathFollowing",
    "Population",
    "PriorDescent",
    "ProjectedAscent",
    "ProjectionError",
    "QPTHProjection",
    "Record",
    "RegretMonitor",
    "SampledMirrorDescent",
    "Shocks",
    "Solution",
    "Solver",
    "State",
    "TabularReward",
    "TabularTransition",
    "act",
    "best_response",
    "deviation_gain",
    "estimate",
    "exploitability",
    "exploitability_bound",
    "fit_game",
    "games",
    "induced_flow",
    "interop",
    "load_model",
    "load_policy",
    "nash_conv",
    "play",
    "plots",
    "policy_from_flow",
    "price_of_anarchy",
    "q_values",
    "read_counts",
    "social_optimum",
    "social_welfare",
    "solve",
    "to_frame",
    "tune",
    "write_log",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_LAZY[name]}")
    return module if _LAZY[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
