format_version: 3
default_root_dir: runs
game:
  class_path: mfoml_torch.games.sis
  init_args:
    horizon: 3
solver:
  class_path: mfoml_torch.FBS
  init_args:
    step_size: 0.5
    perturbation: 0.0
    projection: osqp
strict: true
progress: true
