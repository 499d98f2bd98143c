name: simclr
_target_: brcl.methods.SimCLR
tau_z: 0.2
gain_jitter: 0.0
