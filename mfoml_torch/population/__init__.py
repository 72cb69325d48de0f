"""The N-player simulator."""
