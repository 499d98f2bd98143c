name: mae
_target_: brcl.methods.MAE
mask_ratio: 0.75
