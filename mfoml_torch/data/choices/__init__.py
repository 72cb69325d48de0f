"""Fitting a game to counts of choices."""
