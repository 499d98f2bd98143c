"""How anything is scored: the protocol, probes, controls, kept scores and results."""
