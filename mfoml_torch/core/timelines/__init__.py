"""Timelines: how the nodes of a game are joined. Nothing else asks which it has."""

from mfoml_torch.core.timelines.base import Timeline
from mfoml_torch.core.timelines.stationary import Stationary
from mfoml_torch.core.timelines.tree import Tree

__all__ = ["Stationary", "Timeline", "Tree"]
