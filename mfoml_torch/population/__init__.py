"""The N-player simulator and NashConv."""
