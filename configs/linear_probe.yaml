# Keys and their defaults: brcl/cli/linear_probe.py, or `brcl linear_probe --help all`.
defaults:
  - linear_probe_defaults
  - common
  - data: null
  - _self_
