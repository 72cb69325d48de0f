# Neural estimators:  mfoml fit --config configs/neural.yaml
format_version: 1
game: congestion

population:
  n_agents: 200
  reward_noise: 0.5

model:
  observe: all
  correct: true # so that the networks' errors do not stay in the policy
  solver: FullSolve
  reward:
    class_path: mfoml_torch.MLPReward # or MonotoneReward, or your own, such as my_file.MyNet
    init_args:
      hidden: 32
  transition: mfoml_torch.MLPTransition
  optimizer:
    class_path: torch.optim.Adam
    init_args:
      lr: 0.01
  fit_steps: 50 # the optimiser's steps in each iteration
  batch_size: 64 # steps of episodes, each with all its agents
  capacity: 1000 # the most episodes that are kept

trainer:
  max_epochs: 20
  # For two processes:  --trainer.devices=2 --trainer.strategy=ddp
