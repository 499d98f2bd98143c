# @package _global_
# The network for every shape, with the recipe of bundled/any_array.
model:
  any_array: true
augment:
  snr_db: [8.0, 40.0]
  snr_of: sample
  subcarrier_mask: 0.0
  antenna_mask: 0.0
  timing_shift: 0.2
  orientation: true
  random_system: true
train:
  steps: 3000
  batch_size: 128
  learning_rate: 0.005
  log_every: 100
  validate_every: 500
  checkpoint_every: 500
