"""Figures, drawn from tables of results. Each function returns a matplotlib figure.

Its ``style`` is ``column`` or ``page``, which are 3.5 and 7.16 inches wide with 8-point serif text
and no title, or else ``screen``. The figure's ``get_label()`` is a caption for it.
"""

from matplotlib.figure import Figure

from brcl.plots.ablation import plot_ablation, plot_recipe
from brcl.plots.contests import plot_contests, plot_entrants, plot_route
from brcl.plots.geometry import plot_alignment, plot_map, plot_regret, plot_targets, plot_transfer
from brcl.plots.inspection import plot_survey
from brcl.plots.layout import save_figure
from brcl.plots.predictors import plot_confusion, plot_label_curve, plot_predictions, plot_radii
from brcl.plots.tasks import (
    plot_beam,
    plot_future_beam,
    plot_selection_table,
    plot_snr,
    plot_sweep,
    plot_task,
    plot_user_selection,
    save_task_figures,
    task_figures,
)
from brcl.plots.training import plot_curves, plot_training

__all__ = [
    "Figure",
    "plot_ablation",
    "plot_alignment",
    "plot_beam",
    "plot_confusion",
    "plot_contests",
    "plot_curves",
    "plot_entrants",
    "plot_future_beam",
    "plot_label_curve",
    "plot_map",
    "plot_predictions",
    "plot_radii",
    "plot_recipe",
    "plot_regret",
    "plot_route",
    "plot_selection_table",
    "plot_snr",
    "plot_survey",
    "plot_sweep",
    "plot_targets",
    "plot_task",
    "plot_training",
    "plot_transfer",
    "plot_user_selection",
    "save_figure",
    "save_task_figures",
    "task_figures",
]
