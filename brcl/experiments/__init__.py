"""The paper's analyses, and the sweeps that reproduce its results."""
