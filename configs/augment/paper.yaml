# Noise and masking, at the defaults of brcl.augment.Augment.
{}
