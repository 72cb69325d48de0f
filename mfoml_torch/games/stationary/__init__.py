"""Games without a horizon."""
