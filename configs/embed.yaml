# Keys and their defaults: brcl/cli/embed.py, or `brcl embed --help all`.
defaults:
  - embed_defaults
  - common
  - _self_
