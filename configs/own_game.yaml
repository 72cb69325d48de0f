# A game made of your own modules. Run it from the folder that holds commute.py:
#   cd configs && mfoml solve --config own_game.yaml
# `mfoml fit` takes the same file. A class_path imports and runs code: use only configs that you trust.
format_version: 1

game:
  class_path: mfoml_torch.Game
  init_args:
    reward:
      class_path: commute.TravelTime
      init_args:
        free_time: [1.0, 2.0]
        delay: [3.0, 1.0]
    transition:
      class_path: commute.StayPut
    initial: [1.0]
    horizon: 1
    n_actions: 2
    state_names: [home]
    action_names: [motorway, side road]
