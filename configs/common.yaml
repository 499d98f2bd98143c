# Shared by every command. Each has `out`, so Hydra keeps no logs, but for the record of a multirun.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

hydra:
  run:
    dir: .
  sweep:
    dir: multirun
    subdir: .
  output_subdir: null
