name: contrawimae
_target_: brcl.methods.ContraWiMAE
mask_ratio: 0.75
contrastive_weight: 0.1
tau_z: 0.2
snr_db: [5.0, 40.0]
gain_jitter: 1.0
