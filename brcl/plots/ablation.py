"""The ablations: the three loss weights, the input domain and the augmentation."""

import pandas as pd
from matplotlib.figure import Figure

from brcl.plots.layout import Style
from brcl.plots.lines import Subplot, looks_of, plot_lines
from brcl.plots.style import caption_of, headline, seed_note, style_of

_WEIGHTS = {"alpha": r"$\alpha$", "lambda_g": r"$\lambda_g$", "beta_rec": r"$\beta_\mathrm{rec}$"}
_MEASURES = {
    "pearson": "Pearson with the whole distance",
    "spearman": "Spearman with the whole distance",
    "pearson_d_shape": "Pearson with its shape term",
    "pearson_gain": "Pearson with its gain term",
    "gain_ratio": "Beam gain ratio, fewest labels",
}


def plot_ablation(ablation: pd.DataFrame, style: Style = "column") -> Figure:
    """AE+BRCL as each loss weight varies.

    Args:
        ablation: the table :attr:`brcl.experiments.Tables.ablation`.
    """
    rows = ablation.rename(columns={"value": "at"} | _MEASURES)
    rows = rows.melt(["weight", "at", "seed"], var_name="method")
    subplots = [
        Subplot(rows[rows["weight"] == weight], "at", "Correlation or ratio", xlabel=symbol)
        for weight, symbol in _WEIGHTS.items()
    ]
    caption = f"AE+BRCL by loss weight; correlations on validation links ({seed_note(ablation)})"
    return plot_lines(subplots, looks_of(rows), style, caption)


def plot_recipe(results: pd.DataFrame, style: Style = "column") -> Figure:
    """Beam selection under the other input domain and the symmetric augmentation.

    Args:
        results: that table of :class:`brcl.experiments.Tables`, with the rows of the ablations.
    """
    rows = headline(results, "beam")
    changed = rows[rows["variant"].str.match("model|augment")]
    rows = rows[rows["variant"].isin(["", *changed["variant"]])]
    rows = rows[rows["seed"].isin(changed["seed"]) & rows["method"].isin(changed["method"])]
    subplots = [
        Subplot(of_method, "label_fraction", "Beam gain ratio", style_of(str(method))["label"])
        for method, of_method in rows.groupby("method", sort=False)
    ]
    return plot_lines(subplots, looks_of(rows), style, caption_of("Beam selection", rows))
