"""Games of real states and actions."""
