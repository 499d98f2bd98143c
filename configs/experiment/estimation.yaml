# Channel estimation, in NMSE. An encoder is pretrained once, on pilots whose noise its views draw,
# and is scored at each SNR. The last three contests read the default pilots, at 0 dB.
name: estimation
methods: []
seeds: [0, 1, 2]
data: {max_train: 16000, max_test: 4000}
augment: {snr_db: [-10, 10]}
train: {steps: 200, batch_size: 128, log_every: 25, validate_every: 300, checkpoint_every: 300}
evaluation:
  tasks: [estimation]
  label_fractions: [0.01, 1.0]
  snr_db: [-10, 0, 10]
  controls: [untrained, untrained_transformer, untrained_spectrum, supervised, least_squares, lmmse,
             sparse_bayes, estimate]
  joint: {max_steps: 400, batch_size: 64}
contests:
  cities:
    observe: {_target_: pilots, snr_db: null}
    entrants: &entrants
      brcl: {}
      simclr: {method: simclr, settings: {gain_jitter: 1.0}}
      ae: {method: ae}
      mae: {method: mae}
      spectrum: &spectrum {model: {backbone: spectrum}}
  3gpp:  # every other tone, and half of the ports
    data: {train: [3gpp/uma], test: [3gpp/umi]}
    observe: {_target_: pilots, snr_db: null, subcarriers: 16,
              antennas: [0, 1, 3, 6, 8, 10, 13, 15, 16, 17, 19, 22, 24, 26, 29, 31]}
    entrants: *entrants
  extrapolation:  # from the first half of the band
    observe: {_target_: pilots, snr_db: null,
              subcarriers: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]}
    entrants: *entrants
    evaluation: {snr_db: [0]}
  default:
    observe: pilots
    entrants: &default_pilots {spectrum: {<<: *spectrum, augment: {snr_db: null}}}
    evaluation: &at_0_db
      snr_db: null
      controls: [untrained, supervised, least_squares, lmmse, sparse_bayes, estimate]
  angular:
    observe: pilots
    entrants: *default_pilots
    evaluation: {<<: *at_0_db, controls: [untrained, supervised], estimation: {head: angular}}
  finetuned:  # with the study's budget for training an encoder and its head together
    observe: pilots
    entrants: *default_pilots
    evaluation:
      snr_db: null
      controls: []
      label_fractions: [1.0]
      estimation: {head: angular}
      finetune: true
      joint: {max_steps: 1000, batch_size: 128}
