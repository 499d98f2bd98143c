# A fair test of the paper's claims on the bundled cities: its input domain, and long enough runs.
name: study
gain_warmup: 0.0  # the paper's loss from the first step
seeds: [0, 1, 2]
ablation_values: [0.1, 0.9]
beam_snr_db: [-20, -10, 0]
# Chosen on validation links: see docs/evidence.md.
learning_rates:
  {brcl: 0.0015, ae_brcl: 0.0015, ae: 0.0015, mae: 0.0015, contrawimae: 0.0015, simclr: 0.0015,
   gramcc: 0.0075, dbrcc: 0.0075}
method_settings:
  simclr: {gain_jitter: 1.0}
data:
  max_train: 16000
  max_test: 4000
model:
  domain: antenna
train:
  precision: 32-true
  steps: 1000
  batch_size: 128
  log_every: 25
  validate_every: 125
evaluation:
  controls:
    [untrained, untrained_transformer, beam_powers, sweep, delay_bin, hold_last, overlap, supervised]
  beam: {max_iterations: 2000}
  user_selection: {train_pools: 100, test_pools: 30, whiten: false}
  future_beam: {train_trajectories: 3000, test_trajectories: 600}
  joint: {max_steps: 1000, batch_size: 128}  # as for pretraining
