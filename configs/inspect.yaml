# Keys and their defaults: brcl/cli/inspect.py, or `brcl inspect --help`.
defaults:
  - inspect_defaults
  - common
  - _self_
