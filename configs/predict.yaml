# Keys and their defaults: brcl/cli/predict.py, or `brcl predict --help`.
defaults:
  - predict_defaults
  - common
  - _self_
