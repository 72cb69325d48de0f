"""The polytope of flows, and the Euclidean projection onto it: a file per back end."""
