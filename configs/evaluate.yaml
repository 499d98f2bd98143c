# Keys and their defaults: brcl/cli/evaluate.py, or `brcl evaluate --help all`.
defaults:
  - evaluate_defaults
  - common
  - data: null
  - _self_
