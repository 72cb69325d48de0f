"""Logs of play: reading them, writing them, and estimating a game from one."""
