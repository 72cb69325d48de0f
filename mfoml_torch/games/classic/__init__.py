"""Small games that solvers are tested on."""
