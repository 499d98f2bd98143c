# Keys and their defaults: brcl/cli/fit.py, or `brcl fit --help all`.
defaults:
  - fit_defaults
  - common
  - _self_
