"""Timelines: how the nodes of a game are joined. Nothing else asks which it has."""

from mfoml_torch.engine.timelines.base import Timeline
from mfoml_torch.engine.timelines.stationary import Stationary
from mfoml_torch.engine.timelines.tree import Tree

__all__ = ["Stationary", "Timeline", "Tree"]
