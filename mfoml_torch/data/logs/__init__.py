"""Logs of play: reading them, and estimating a game from one."""
