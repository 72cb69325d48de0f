"""A file for each method of finding an equilibrium."""
