"""Logs of real play, and fitting games to them."""
