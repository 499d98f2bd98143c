name: dbrcc
_target_: brcl.methods.DBRCC
lambda_g: 0.5
