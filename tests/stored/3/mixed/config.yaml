# lightning.pytorch==2.6.6
seed_everything: 0
format_version: 3
game:
  class_path: mfoml_torch.games.sis
  init_args:
    horizon: 3
population:
  n_agents: 4
  reward_noise: 0.1
model:
  solver:
    class_path: mfoml_torch.FullSolve
    init_args:
      max_steps: 200
  solver_steps: 1
  episodes: 3
  reward:
    class_path: mfoml_torch.MLPReward
    init_args:
      hidden: 4
      depth: 2
  transition:
    class_path: mfoml_torch.LinearTransition
    init_args:
      sparse: false
  observe: all
  fit_steps: 5
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  fast_dev_run: false
  max_epochs: 2
  max_steps: 7
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: true
