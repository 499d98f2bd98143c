# Keys and their defaults: brcl/cli/reproduce.py, or `brcl reproduce --help all`.
defaults:
  - reproduce_defaults
  - common
  - experiment: bundled
  - _self_
