# Keys and their defaults: brcl/cli/inspect.py, or `brcl inspect --help all`.
defaults:
  - inspect_defaults
  - common
  - _self_
