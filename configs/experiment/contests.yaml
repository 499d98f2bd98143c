# The shipped any-array encoder where there is something to learn: with ten labels, in noise, and
# ahead of moving users. Nothing is pretrained. Heads learn, and rules are tuned, in the training
# cities; all are scored in San Francisco. A contest's keys override those at the top.
name: contests
methods: []
seeds: [0, 1, 2]
train: {precision: 32-true}
evaluation:
  label_fractions: [1.0]
  controls:
    [untrained, beam_powers, sweep, delay_bin, overlap, denoised_overlap, hold_last, extrapolate]
  user_selection: {whiten: false}
contests:
  # 1% and 30% of 1,000 links are 10 and 300 labels. Names give subcarriers, rx and tx.
  32x4x32:
    data: &links {max_train: 1000, max_test: 2000}
    evaluation:
      <<: &few {tasks: [beam], label_fractions: [0.01, 0.3], beam: {head: angular}}
      snr_db: [null, -10, -20, -25]
      controls: [untrained, beam_powers, sweep, delay_bin, early_cell]
  1x1x8:
    data: {<<: *links, system: {num_subcarriers: 1, num_rx: 1, num_tx: 8}}
    evaluation: *few
  12x2x16:
    data: {<<: *links, system: {num_subcarriers: 12, num_rx: 2, num_tx: 16}}
    evaluation: *few
  8x2x24:
    data: {<<: *links, system: {num_subcarriers: 8, num_rx: 2, num_tx: 24}}
    evaluation: *few
  64x1x64:
    data: {<<: *links, system: {num_subcarriers: 64, num_rx: 1, num_tx: 64}}
    evaluation: *few
  7x3x13:
    data: {<<: *links, system: {num_subcarriers: 7, num_rx: 3, num_tx: 13}}
    evaluation: *few
  5x3x37:
    data: {<<: *links, system: {num_subcarriers: 5, num_rx: 3, num_tx: 37}}
    evaluation: *few
  3x1x101:
    data: &widest {<<: *links, system: {num_subcarriers: 3, num_rx: 1, num_tx: 101}}
    evaluation: *few
  32x4x32_linear:
    data: *links
    evaluation: &linear
      {<<: *few, beam: {head: linear, max_iterations: 2000}, controls: [beam_powers]}
  3x1x101_linear:
    data: *widest
    evaluation: *linear

  users:
    data: {max_train: 16000, max_test: 4000}
    evaluation:
      tasks: [user_selection]
      snr_db: [null, 0, -10, -20]
      user_selection: {train_pools: 100, test_pools: 30}

  moving:
    evaluation: &moving
      tasks: [future_beam]
      snr_db: [null, -10]
      future_beam:
        <<: &vehicles {motion: geometric, max_speed_kmh: 60, interval_s: 0.08}
        head: angular
        learning_rate: 0.01
  moving_gru:
    evaluation: {<<: *moving, future_beam: *vehicles, controls: []}
