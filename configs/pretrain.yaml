# Keys and their defaults: brcl/cli/pretrain.py, or `brcl pretrain --help all`.
defaults:
  - pretrain_defaults
  - common
  - method: brcl
  - data: bundled
  - augment: paper
  - model: null
  - _self_
