# The baseline, as MFOML.model_free builds it:  mfoml fit --config configs/model_free.yaml
format_version: 3
game: congestion

population:
  n_agents: 200
  reward_noise: 0.5

model:
  observe: all # count every agent's steps
  solver: SampledMirrorDescent # it steps on those counts, and reads no estimator
  transition:
    class_path: mfoml_torch.TabularTransition
    init_args:
      history: false

trainer:
  max_epochs: 50
