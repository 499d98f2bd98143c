# Keys and their defaults: brcl/cli/predict.py, or `brcl predict --help all`.
defaults:
  - predict_defaults
  - common
  - _self_
