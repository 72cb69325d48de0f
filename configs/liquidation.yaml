# Learn a game of real states and actions from play:  mfoml fit --config configs/liquidation.yaml
format_version: 3
seed_everything: 0

game:
  class_path: liquidation # or a dotted path to your own function, annotated `-> ContinuousGame`

population: # without this section, the game is solved as a known one
  n_agents: 500
  reward_noise: 0.02

# For your own simulator of floats, put these in place of game and population:
# learner: ContinuousLearner
# env: {class_path: my_module.Market, init_args: {}}

model: # the arguments of ContinuousLearner; policy, reward and transition each take a class_path
  episodes: 4 # per iteration

trainer:
  max_epochs: 20 # the schedules follow this
