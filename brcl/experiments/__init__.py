"""The paper's analyses, and the sweeps that reproduce its results."""

from brcl.experiments.config import Contest, Entrant, Experiment
from brcl.experiments.report import Tables, collect, load_curves, load_tables, selection_table
from brcl.experiments.running import reproduce

__all__ = [
    "Contest",
    "Entrant",
    "Experiment",
    "Tables",
    "collect",
    "load_curves",
    "load_tables",
    "reproduce",
    "selection_table",
]
