"""Reward and transition modules that are estimated from play."""
