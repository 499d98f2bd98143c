# Power by delay and angle under a small CNN. It brings its own steps, batch and learning rate.
backbone: {_target_: spectrum}
