"""Games with real states and real actions, whose population is a sample of agents."""
