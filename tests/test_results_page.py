"""The figures of the results page and of the README, against ``results/``."""

import re

import pytest

from brcl.experiments import load_tables
from brcl.methods import METHODS
from brcl.plots.style import style_of
from tests.samples import ROOT

PAGE = (ROOT / "docs/results.md").read_text(encoding="utf-8")
README = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())


@pytest.fixture(scope="module")
def tables():
    return load_tables(ROOT / "results")


def spreads(rows, keys, column="value"):
    """``mean ± s.d.`` over seeds for each value of ``keys``, averaged over all other columns."""
    by_seed = rows.groupby([*keys, "seed"])[column].mean().groupby(keys)
    return by_seed.agg(lambda values: f"{values.mean():.3f} ± {values.std():.3f}")


def task(tables, name):
    return tables.main[tables.main.task == name]


def beams(tables):
    return spreads(task(tables, "beam"), ["method", "label_fraction"])


def noisy_beams(tables):
    return spreads(tables.by_snr.query("label_fraction == 1"), ["method", "snr_db"])


def users(tables):
    return spreads(task(tables, "user_selection"), ["method", "metric"])


def future_beams(tables):
    rows = task(tables, "future_beam").query("metric == 'rate_ratio'")
    return spreads(rows, ["method", "label_fraction"])


@pytest.mark.parametrize(
    ("scores", "columns"),
    [
        (beams, [0.01, 0.1, 1]),
        (noisy_beams, [-20, -10, 0]),
        (users, ["top_sum_rate_ratio", "spearman", "auc", "top_recall"]),
        (future_beams, [0.01, 0.1, 1]),
    ],
)
def test_a_table_has_the_row_of_each_method_and_control(tables, scores, columns):
    rows = scores(tables).unstack()[columns]
    assert set(rows.index) > set(METHODS)
    for method, cells in rows.iterrows():
        name = style_of(method)["label"] if method in METHODS else f"`{method}`"
        assert f"| {name} | {' | '.join(cells)} |" in PAGE


def test_the_ablation_table_has_each_run(tables):
    columns = ["pearson", "pearson_d_shape", "pearson_gain", "gain_ratio"]
    moved = tables.ablation[
        tables.ablation.value != tables.ablation.weight.map(METHODS["ae_brcl"].defaults())
    ]
    assert len(moved) == 5
    for _, run in moved.iterrows():
        cells = " | ".join(f"{run[column]:.3f}" for column in columns)
        assert f"| `{run.weight}` = {run.value} | {cells} |" in PAGE


def test_each_figure_with_a_spread_is_in_the_results(tables):
    alignment = tables.alignment.query("variant == ''")
    ranking = task(tables, "user_selection").query("metric == 'spearman'")
    regret = tables.regret.groupby(["pairs", "seed"])[["d_br", "squared_regret"]].corr("spearman")
    measured = [
        *(scores(tables) for scores in (beams, noisy_beams, users, future_beams)),
        *(spreads(alignment, ["method", "reference"], r) for r in ("pearson", "spearman")),
        spreads(ranking, ["method", "setting"]),
        spreads(tables.transfer, ["similarity"], "gain_ratio"),
        spreads(tables.ranks.query("rank == 1"), ["k"], "probability"),
        spreads(tables.ranks, ["k"], "effective_neighbours"),
        spreads(regret.xs("d_br", level=2).reset_index(), ["pairs"], "squared_regret"),
    ]
    stated = set(re.findall(r"-?[\d.]+ ± \d+\.\d+", PAGE + README))
    assert len(stated) > 100
    assert "± nan" not in PAGE + README
    assert stated - {figure for figures in measured for figure in figures} == set()


def test_the_headline_of_the_readme_is_that_of_the_results(tables):
    few = beams(tables).xs(0.01, level="label_fraction")
    best_other = few[[name for name in METHODS if "brcl" not in name]].idxmax()
    assert f"BRCL reaches {few['brcl']}" in README
    assert f"the best baseline ({style_of(best_other)['label']}) {few[best_other]}" in README
    assert f"an untrained network {few['untrained']}" in README
