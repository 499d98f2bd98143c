# The paper's protocol, for GPUs. The paper gives no step counts and no numbers of sets or
# trajectories: those are ours. Add experiment.data.download=true to fetch the 66 scenarios.
defaults:
  - /data@data: paper
  - _self_

name: paper
gain_warmup: 0.0  # the paper's loss from the first step
seeds: [0, 1, 2, 3, 4]
analysis_samples: 4096
model:
  domain: antenna
train:
  precision: 32-true  # experiment.train.precision=auto is faster wherever there is bf16
  steps: 100000  # about ten epochs
  log_every: 100
  validate_every: 2000
  checkpoint_every: 2000
evaluation:
  user_selection: {train_pools: 2500, test_pools: 550, max_steps: 40000}
  future_beam: {train_trajectories: 250000, test_trajectories: 55000, max_steps: 40000}
  joint: {max_steps: 100000}  # as for pretraining
