# The library's best learner, as MFOML.model_based builds it:  mfoml fit --config configs/model_based.yaml
format_version: 1
game: congestion

population:
  n_agents: 200
  reward_noise: 0.5

model:
  observe: all # learn from every agent's steps
  correct: true # add the mean errors of recent play to the fitted game
  reward: mfoml_torch.AdaptiveReward
  transition: mfoml_torch.LinearTransition
  solver: # solve the fitted game in each iteration
    class_path: FullSolve
    init_args:
      max_steps: 100
      radius: 1.0 # within a trust region
  fit_steps: 60 # for the network, which only a game with over 12 states or actions has

trainer:
  max_epochs: 50
