name: gramcc
_target_: brcl.methods.GramCC
normalize: true
