# Solve a known game with the paper's method:  mfoml solve --config configs/evacuation.yaml
format_version: 1

game:
  class_path: building_evacuation
  init_args: { horizon: 6, floors: 3, length: 5, width: 5 }

solver: # leave this out for the default, which has nothing to tune
  class_path: FBS
  init_args:
    step_size: 1e-3

tol: 1e-6 # the most exploitability that the answer may have
