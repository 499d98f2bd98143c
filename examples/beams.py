"""Draw the README's picture from ``results/``: BRCL against the baselines and the rule."""

from pathlib import Path

from brcl import plots
from brcl.experiments import load_tables
from brcl.methods import METHODS

RESULTS = Path(__file__).parents[1] / "results"
OUT = Path("examples/beams.png")
CONTROLS = {
    "sweep": "The rule: sweep all beams",
    "supervised": "Labels alone",
    "untrained": "Untrained network",
}

rows = load_tables(RESULTS).main
rows = rows[rows["method"].isin([*METHODS, *CONTROLS])]
rows = rows.assign(label=rows["method"].map(CONTROLS), test_set="an unseen city")
figure = plots.plot_task(rows, "beam", style="page")
plots.save_figure(figure, OUT)
print(f"The picture is in {OUT}")
