# lightning.pytorch==2.6.6
seed_everything: 0
format_version: 3
game:
  class_path: mfoml_torch.games.sis
  init_args:
    horizon: 5
population:
  n_agents: 20
  reward_noise: 0.0
model:
  solver:
    class_path: mfoml_torch.FBS
    init_args:
      step_size: 0.02
      perturbation: 0.0
      projection: osqp
  solver_steps: 1
  episodes: 20
  transition:
    class_path: mfoml_torch.TabularTransition
    init_args:
      history: false
  observe: explorer
  fit_steps: 100
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  fast_dev_run: false
  max_epochs: 2
  max_steps: -1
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
