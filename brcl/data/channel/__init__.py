"""The physics from paths to channel matrices, and sources that are derived from others."""
