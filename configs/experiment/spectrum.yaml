# The backbone spectrum beside the paper's CNN. Each has its own recipe, as under brcl pretrain, and
# the control untrained has the network of the first entrant.
name: spectrum
methods: []
seeds: [0, 1, 2]
contests:
  cities:
    entrants:
      spectrum: &spectrum
        model: {backbone: spectrum}
        train: {steps: 150, batch_size: 128, learning_rate: 0.005}
      cnn: {}
    evaluation:
      tasks: [beam, user_selection, line_of_sight]
      label_fractions: [0.01, 1.0]
      controls: [untrained, profiles, sweep, overlap, fixed_beam, constant]
      user_selection: &users {train_pools: 100, test_pools: 30, max_steps: 500}
  3gpp:  # the data and the protocol of experiment=3gpp
    data: {train: [3gpp/uma], test: [3gpp/umi], max_test: 4000}
    entrants:
      spectrum: *spectrum
    evaluation:
      tasks: [beam, user_selection]
      label_fractions: [0.01, 1.0]
      controls: [untrained, beam_powers, sweep, overlap, fixed_beam]
      beam: {max_iterations: 2000}
      user_selection: *users
  site:  # the data and the protocol of experiment=distances
    data: {train: [bundled/site], test: []}
    entrants:
      spectrum: {<<: *spectrum, distance: chart}
    evaluation:
      tasks: [position]
      label_fractions: [0.02, 1.0]
      controls: [untrained, profiles, chart_coordinates, constant]
