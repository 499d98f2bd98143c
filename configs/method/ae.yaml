name: ae
_target_: brcl.methods.AE
