"""The figures of the results page and of the README, against ``results/``."""

import json
import math
import re
from itertools import product

import pytest
from omegaconf import OmegaConf

from brcl.experiments import Experiment, load_tables
from brcl.methods import METHODS
from brcl.plots.style import style_of
from tests.samples import ROOT

PAGE = (ROOT / "docs/results.md").read_text(encoding="utf-8")
README = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
CLEAN, ENCODER = math.inf, "bundled/any_array"
HEADS = [ENCODER, "untrained", "beam_powers"]
SHAPES = ["32x4x32", "1x1x8", "12x2x16", "8x2x24", "64x1x64", "7x3x13", "5x3x37", "3x1x101"]


@pytest.fixture(scope="module")
def tables():
    return load_tables(ROOT / "results")


@pytest.fixture(scope="module")
def contests():
    """The main scores by contest, SNR, label fraction, horizon (0 if none) and method."""
    rows = load_tables(ROOT / "results/contests").results
    rows = rows[rows.metric.isin(["gain_ratio", "spearman", "rate_ratio"])]
    horizon = rows.setting.where(rows.task == "future_beam", 0)
    rows = rows.assign(snr_db=rows.snr_db.fillna(CLEAN), horizon=horizon)
    return spreads(rows, ["variant", "snr_db", "label_fraction", "horizon", "method"])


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


def contest_rows(scores):
    """The rows of the page's tables of contests."""

    def cells(*case, methods):
        return " | ".join(scores[*case, method] for method in methods)

    def level(snr_db):
        return "Clean" if snr_db == CLEAN else f"{snr_db} dB"

    for shape in SHAPES:
        few, more = (
            cells(shape, CLEAN, 0.01, 0, methods=HEADS),
            scores[shape, CLEAN, 0.3, 0, ENCODER],
        )
        yield f"| {shape.replace('x', ', ')} | {few} | {more} |"
    for shape, (share, labels) in product(SHAPES[::7], [(0.01, 10), (0.3, 300)]):
        linear = cells(f"{shape}_linear", CLEAN, share, 0, methods=HEADS[::2])
        yield f"| {shape.replace('x', ', ')} | {labels} | {linear} |"
    for snr_db in (-10, -20, -25):
        few = cells(
            "32x4x32", snr_db, 0.01, 0, methods=[*HEADS, "sweep", "delay_bin", "early_cell"]
        )
        yield f"| {level(snr_db)} | {few} |"
    for snr_db in (CLEAN, 0, -10, -20):
        methods = [*HEADS[:2], "overlap", "denoised_overlap"]
        yield f"| {level(snr_db)} | {cells('users', snr_db, 1, 0, methods=methods)} |"
    for snr_db, horizon in product((CLEAN, -10), (1, 4, 16)):
        angular = cells("moving", snr_db, 1, horizon, methods=[*HEADS, "hold_last", "extrapolate"])
        gru = scores["moving_gru", snr_db, 1, horizon, ENCODER]
        yield f"| {level(snr_db)} | {horizon} | {angular} | {gru} |"


def test_the_tables_of_the_contests_are_those_of_the_results(contests):
    assert [row for row in contest_rows(contests) if row not in PAGE] == []


def test_the_contests_are_those_of_the_config_in_full(command):
    shown = OmegaConf.create(command("reproduce", "experiment=contests", "--cfg", "job").out)
    stored = json.loads((ROOT / "results/contests/experiment.json").read_text())["experiment"]
    assert Experiment(**OmegaConf.to_container(shown.experiment)) == Experiment(**stored)
    results = load_tables(ROOT / "results/contests").results
    assert set(results.variant) == set(stored["contests"])
    assert set(results.groupby(["variant", "method"]).seed.nunique()) == {3}


def test_each_figure_with_a_spread_is_in_the_results(tables, contests):
    alignment = tables.alignment.query("variant == ''")
    ranking = task(tables, "user_selection").query("metric == 'spearman'")
    regret = tables.regret.groupby(["pairs", "seed"])[["d_br", "squared_regret"]].corr("spearman")
    measured = [
        contests,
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
    assert f"BRCL's encoder reach {few['brcl']}" in README
    assert f"best baseline ({style_of(best_other)['label']}) reaches {few[best_other]}" in README
    assert f"an untrained network {few['untrained']}" in README
