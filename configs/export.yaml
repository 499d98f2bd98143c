# Keys and their defaults: brcl/cli/export.py, or `brcl export --help all`.
defaults:
  - export_defaults
  - common
  - _self_
