"""Judging a policy by play alone."""
