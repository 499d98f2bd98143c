# The paper's claim on TR 38.901 channels and a dual-polarised panel: the study's protocol, on the
# sources of data=3gpp and with a fifth of its training. It has the gain's warm-up.
name: 3gpp
methods: [brcl, simclr, ae]
seeds: [0, 1, 2]
ablation_values: []
method_settings:
  simclr: {gain_jitter: 1.0}
data:
  train: [3gpp/uma]
  test: [3gpp/umi]
  max_test: 4000
model:
  domain: antenna
train:
  steps: 400
  batch_size: 64
  learning_rate: 0.001  # the study's, scaled by the root of the batch
  precision: bf16-mixed
  log_every: 25
  validate_every: 200
  checkpoint_every: 200
evaluation:
  tasks: [beam, user_selection]  # drawn links have no paths to move
  label_fractions: [0.01, 1.0]
  controls: [untrained, supervised, beam_powers, sweep, overlap]
  beam: {max_iterations: 2000}
  user_selection: {train_pools: 100, test_pools: 30, max_steps: 500}
  joint: {max_steps: 400, batch_size: 64, learning_rate: 0.001}  # as for pretraining
