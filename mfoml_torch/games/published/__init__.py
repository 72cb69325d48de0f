"""Games after published models, with a horizon."""
