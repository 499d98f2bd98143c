from pathlib import Path

import pandas as pd
import pytest
import torch

from brcl import BRCLError
from brcl.beamforming import dft_codebook
from brcl.descriptors import GainStats, gram_profile
from brcl.evaluation.alignment import aligned, reference_distances
from brcl.evaluation.results import as_table
from brcl.experiments import load_tables, selection_table
from brcl.experiments.geometry import neighbour_transfer
from brcl.experiments.record import read_manifest
from brcl.methods import METHODS
from brcl.plots.style import seed_note
from brcl.plots.training import plot_curves
from tests.samples import random_csi

FIGURES = {"transfer", "targets", "regret", "alignment", "beam", "user_selection", "recipe"}
FIGURES |= {"user_selection_table", "future_beam", "ablation", "beam_snr", "curves"}


def test_the_smoke_experiment_is_spread_resumed_and_collected(command, monkeypatch):
    smoke = ["experiment=smoke", "out=smoke", "experiment.data.cache=exact"]
    assert not command("reproduce", "--multirun", *smoke, "only=ae,hold_last").error
    assert "runs are not yet scored" in command("reproduce", *smoke, "stage=collect").err
    assert set(load_tables("smoke").results.method) == {"ae", "hold_last"}

    done = command("reproduce", *smoke)
    assert not done.error
    assert "Training ae (" not in done.out
    tables = load_tables("smoke")
    controls = read_manifest(Path("smoke"))["experiment"]["evaluation"]["controls"]
    assert len(controls) == 8 and set(tables.main.method) == {*METHODS, *controls}
    noisy = set(tables.by_snr.query("snr_db == -10").method)
    assert noisy == set(tables.main.method) - {"supervised", "hold_last", "overlap"}
    assert tables.main.snr_db.isna().all()
    assert {"pearson_d_shape", "pearson_gain"} < set(tables.ablation)
    assert {path.stem for path in Path("smoke/figures").iterdir()} == FIGURES
    assert tables.ablation.value.tolist() == [0.1, 0.9, 0.1, 0.5, 0.1, 0.5]
    assert (tables.regret.squared_regret <= 4 * tables.regret.d_br).all()

    monkeypatch.delattr("brcl.evaluation.benchmark.Benchmark.measure")
    assert not command("reproduce", *smoke, "stage=evaluate").error
    assert (
        "train.steps: 2 there, 3 now"
        in command("reproduce", *smoke, "experiment.train.steps=3").error
    )


def test_gram_similarities_see_through_a_phase_that_misleads_the_raw_distance():
    beams = dft_codebook(8)
    csi = torch.cat([beams.mH, -beams.mH])[:, None, None]
    ratio = neighbour_transfer(csi, GainStats.fit(csi), beams).set_index("similarity").gain_ratio
    assert ratio[["d_br", "d_shape", "gram_l2", "cosine"]].tolist() == pytest.approx([1] * 4)
    assert ratio["csi_l2"] == pytest.approx(0, abs=1e-6)


def test_the_gram_matrix_is_perfectly_aligned_with_itself():
    csi = random_csi(20, 3, 2, 5)
    u = torch.view_as_real(gram_profile(csi, normalize=True)).flatten(1)
    table = aligned(reference_distances(csi, GainStats.fit(csi)), u, 0)["alignment"].set_index(
        "reference"
    )
    assert table.loc["gram"].tolist() == pytest.approx([1, 1], abs=1e-4)
    assert table.loc["raw_gram", "pearson"] < 0.5


def test_the_spread_of_the_selection_table_is_over_seeds():
    rows = [(0, 2, 0.1), (0, 4, 0.3), (1, 2, 0.3), (1, 4, 0.5)]
    results = as_table(
        ("ae", "", "frozen", "city", "user_selection", seed, 1.0, size, "auc", value)
        for seed, size, value in rows
    )
    expected = pd.Series({"auc_mean": 0.3, "auc_std": 0.02**0.5}, name="ae")
    pd.testing.assert_series_equal(selection_table(results).loc["ae"], expected)
    with pytest.raises(BRCLError, match="several variants or protocols"):
        selection_table(pd.concat([results, results.assign(protocol="fine-tuned")]))


@pytest.mark.parametrize(
    ("methods", "seeds", "note"),
    [
        ("ab", [0, 1], "one seed"),
        ("aab", [0, 1, 2], "mean ± s.d. over 1 to 2 seeds"),
        ("aabb", [0, 1, 0, 1], "mean ± s.d. over 2 seeds"),
    ],
)
def test_a_title_claims_no_more_seeds_than_its_lines_have(methods, seeds, note):
    assert seed_note(pd.DataFrame({"method": list(methods), "seed": seeds})) == note


@pytest.mark.parametrize(("last", "scale"), [(0.05, "log"), (5, "linear"), (0, "linear")])
def test_a_loss_that_falls_far_is_drawn_on_a_log_scale(last, scale):
    curves = pd.DataFrame({"step": [1, 2], "loss": [15, last], "validation_gain_ratio": 0.5})
    assert plot_curves(curves.assign(method="gramcc", seed=0)).axes[0].get_yscale() == scale
