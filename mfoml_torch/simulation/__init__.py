"""Finitely many agents: the simulator, environments, and judging a policy by play."""
