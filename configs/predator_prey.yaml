# A game of several populations:  mfoml solve --config configs/predator_prey.yaml
# Its tables have a column for the population, and each population's shares sum to 1.
format_version: 2

game:
  class_path: predator_prey
  init_args:
    horizon: 10
    n: 5 # the grid is n by n
    populations: 3 # each hunts the one before it
    noise: 0.2 # the probability of a random step after a move
