"""What a policy earns the population, the most that a planner can earn it, and the ratio of the two."""
