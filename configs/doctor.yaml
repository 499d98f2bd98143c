# Keys and their defaults: brcl/cli/doctor.py, or `brcl doctor --help all`.
defaults:
  - doctor_defaults
  - common
  - _self_
