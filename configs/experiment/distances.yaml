# Which distance for which task, on held-out users of one site; and what BRCL learns from a part of
# the CSI, in a city that it has not seen. Each part brings the settings that suit it.
name: distances
methods: []
seeds: [0, 1, 2]
train: {steps: 200, batch_size: 128, log_every: 25, validate_every: 300, checkpoint_every: 300}
contests:
  site:
    data: {train: [bundled/site], test: []}
    entrants:
      beam_response: {distance: beam_response}
      shape: {distance: shape}
      chart: {distance: chart}
      beam_response_as_chart:  # the paper's distance, with the settings that chart brings
        settings: {tau_p: 0.1, beta_chart: 5.0, gain_warmup: 0.0}
        augment: {subcarrier_mask: 0.0, antenna_mask: 0.0, random_phase: true}
      simclr: &simclr {method: simclr, settings: {gain_jitter: 1.0}}
    evaluation:
      tasks: [position, line_of_sight, beam, user_selection, future_beam]
      label_fractions: [0.02, 1.0]  # 2% are about 100 labels
      controls: [untrained, profiles, chart_coordinates, constant, sweep, overlap, hold_last]
      user_selection: {train_pools: 30, test_pools: 10, max_steps: 200}
      future_beam: {train_trajectories: 1000, test_trajectories: 300, max_steps: 150}
  sweep:
    observe: sweep
    data: {max_test: 4000}
    entrants:
      brcl: &longer {train: {steps: 300}}
      simclr: {<<: [*simclr, *longer]}
      simclr_masked:  # the paper's views: on validation links, better for SimCLR with few labels
        <<: [*simclr, *longer]
        augment: {snr_db: [5, 30], subcarrier_mask: 0.2, antenna_mask: 0.1}
    evaluation: &beams
      tasks: [beam]
      label_fractions: [0.01, 1.0]
      controls: [untrained, supervised, sweep]
      joint: {max_steps: 300}
  pilots:
    observe: pilots
    data: {max_train: 8000, max_test: 2000}
    entrants:
      brcl: {}
      simclr: *simclr
    evaluation: {<<: *beams, joint: {max_steps: 200}}
