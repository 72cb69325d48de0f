# One run of the paper's online experiment:  mfoml fit --config configs/sis.yaml
format_version: 1
seed_everything: 0

game:
  class_path: sis # a name from `mfoml games`, or a dotted path to your own
  init_args:
    horizon: 5 # the paper's T = 4 counts from 0

population:
  n_agents: 20
  reward_noise: 0.0 # the standard deviation of Gaussian noise on each reward

model:
  episodes: 20 # per iteration
  observe: explorer # learn from the one exploring agent; `all` uses everyone's steps
  solver:
    class_path: FBS
    init_args:
      step_size: 0.02
  transition:
    class_path: mfoml_torch.TabularTransition
    init_args:
      history: false # infection depends on the flow, so earlier iterations would mislead

trainer: # any argument of lightning.Trainer
  max_epochs: 50 # one epoch is one iteration
  default_root_dir: runs # each run makes a new folder in here
