# Keys and their defaults: brcl/cli/prepare.py, or `brcl prepare --help all`.
defaults:
  - prepare_defaults
  - common
  - data: bundled
  - _self_
