"""Master policies along sampled histories of shocks, where the tree is too large: scoring one, and learning one."""
