"""Gradients through an equilibrium, and the welfare that they are often used to raise."""
