"""Run folders, their checkpoints and encoders, and the runs that ship with the package."""
