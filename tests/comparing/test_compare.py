"""``compare`` on real runs, at a tiny size."""

import json
import shutil
import warnings
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path

import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import brcl
from brcl import BRCLError
from brcl.comparing.finding import find_runs
from brcl.evaluation.benchmark import Benchmark
from brcl.models import Encoder, ModelConfig
from brcl.tasks import BeamSelection, SampleTask
from tests.samples import SMALL_DATA, SMALL_EVAL, SMALL_TRAIN

DATA = replace(SMALL_DATA, max_train=120, max_test=60)
BEAMS = replace(SMALL_EVAL, tasks=["beam"], controls=["untrained", "sweep"])


class Small(nn.Module):
    def __init__(self, shape, dim):
        super().__init__()
        self.layer = nn.Linear(2 * shape[0] * shape[1] * shape[2], dim)

    def forward(self, image, gain):
        return self.layer(image.flatten(1))


class FirstTones:
    def __init__(self, count=2):
        self.count = count

    def __call__(self, csi, generator):
        return csi[:, : self.count]


class Peak(SampleTask):
    name = "peak"

    def label(self, csi):
        return csi.abs().amax((1, 2, 3)) / csi.abs().mean((1, 2, 3))


def train(folder, seed=0, alpha=0.9, **settings):
    usual = {"data": DATA, "model": ModelConfig(dim=8, backbone=Small), "train": SMALL_TRAIN}
    return brcl.pretrain(folder, settings={"alpha": alpha}, seed=seed, **usual | settings)


def compare(runs, config=BEAMS, **arguments):
    return brcl.compare(runs, config, trust=[Small, FirstTones], **arguments)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    for alpha, seed in product((0.9, 0.1), (0, 1)):
        train(folder / f"alpha{alpha}-seed{seed}", seed, alpha)
    return folder


@pytest.fixture
def sweep(trained, tmp_path):
    return Path(shutil.copytree(trained, tmp_path / "sweep"))


@pytest.fixture
def work(monkeypatch):
    """Counts the heads that are trained, by label fraction, the rules, and the labellings."""
    counts = Counter()

    def counted(owner, name, keys):
        original = getattr(owner, name)

        def wrapper(*arguments):
            counts.update(keys(*arguments))
            return original(*arguments)

        monkeypatch.setattr(owner, name, wrapper)

    def heads(_, entry, cases, __):
        return ["rules"] if isinstance(entry.encoder, str) else [share for _, share in cases]

    counted(Benchmark, "measure", heads)
    counted(BeamSelection, "test_examples", lambda *_: ["labels"])
    return counts


@pytest.fixture
def figures(monkeypatch):
    """The figures by file name. They are not rendered, which would take most of the time."""
    drawn = {}

    def save(figure, path):
        drawn[path.name] = figure
        path.touch()

    monkeypatch.setattr("brcl.comparing.comparison.save_figure", save)
    return drawn


def test_the_table_is_that_of_evaluate_on_each_run(sweep):
    table = compare(sweep)
    assert table.columns[:2].tolist() == ["method", "method.alpha"]
    assert table.method.tolist() == ["brcl", "brcl", "untrained", "sweep"]
    assert table["method.alpha"][:2].tolist() == [0.1, 0.9]
    assert table.baseline.tolist() == [False, True, False, False]
    assert set(table.seeds) == {2}
    alone = {
        (alpha, seed): brcl.evaluate(sweep / f"alpha{alpha}-seed{seed}", None, BEAMS, trust=Small)
        .groupby("method")
        .value.mean()
        for alpha, seed in product((0.1, 0.9), (0, 1))
    }
    rows = [(0.1, "brcl"), (0.9, "brcl"), (0.1, "untrained"), (0.9, "sweep")]
    for i, (alpha, method) in enumerate(rows):
        first, second = (alone[alpha, seed][method] for seed in (0, 1))
        assert table.beam_mean[i] == pytest.approx((first + second) / 2)
        assert table.beam_std[i] == pytest.approx(abs(first - second) / 2**0.5)
    assert table.beam_diff[0] == pytest.approx(table.beam_mean[0] - table.beam_mean[1])


def test_nothing_is_scored_twice(sweep, work):
    first = compare(sweep)
    assert work == {0.1: 6, 1.0: 6, "rules": 2, "labels": 2}  # 4 runs, and a control for each seed
    work.clear()
    pd.testing.assert_frame_equal(compare(sweep), first)
    compare(sweep / "alpha0.1*", replace(BEAMS, label_fractions=[1]))
    compare(sweep.rename(sweep.with_name("moved")), baseline="sweep")
    assert not work
    compare(sweep.with_name("moved") / "*seed0", replace(BEAMS, label_fractions=[0.5, 1]))
    assert work == {0.5: 3, "rules": 1, "labels": 1}


@pytest.mark.parametrize(
    "change",
    [
        {"config": replace(BEAMS, beam=BeamSelection(max_iterations=2))},
        {"config": replace(BEAMS, split="validation")},
        {"config": replace(BEAMS, snr_db=[0])},
        {"data": {"max_test": 30}},
    ],
    ids=["head", "split", "noise", "data"],
)
def test_another_protocol_never_gets_the_kept_scores(sweep, change):
    run = sweep / "alpha0.1-seed0"
    before, after = compare(run), compare(run, **change)
    (run / "scores.json").unlink()
    pd.testing.assert_frame_equal(compare(run, **change), after)
    assert after.beam_mean[0] != before.beam_mean[0]


def test_a_stopped_comparison_goes_on_and_a_retrained_run_is_scored_anew(sweep, work, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("brcl.comparing.scoring.of_control", stop)
        compare(sweep)
    compare(sweep)
    assert work[1.0] == 6
    shutil.copy(sweep / "alpha0.1-seed0/encoder.safetensors", sweep / "alpha0.9-seed0")
    compare(sweep)
    assert work[1.0] == 7


def test_faulty_runs_are_named_and_the_rest_go_on(sweep):
    faulty = ["unfinished", "cut", "no_manifest", "no_config", "nan"]
    for name in faulty:
        shutil.copytree(sweep / "alpha0.1-seed0", sweep / name)
    (sweep / "unfinished/encoder.safetensors").unlink()
    (sweep / "cut/encoder.safetensors").write_bytes(b"half a file")
    (sweep / "no_manifest/run.json").unlink()
    (sweep / "no_config/run.json").write_text('{"format_version": 1}')
    encoder = Encoder.load(sweep / "nan/encoder.safetensors", Small)
    encoder.backbone.layer.weight.data.fill_(torch.nan)
    encoder.save(sweep / "nan/encoder.safetensors")
    (sweep / "alpha0.9-seed0/scores.json").write_text('{"format_ver')
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = compare(sweep)
    said = " ".join(str(warning.message) for warning in caught)
    for name in faulty:
        assert f"{sweep / name} " in said and str(sweep / name) in table.attrs["notes"][-1]
    assert table.seeds.tolist() == [2] * 4 and "folder" not in table
    with pytest.raises(BRCLError, match="not finished"):
        compare(sweep / "unfinished")


def test_equal_settings_and_seeds_are_never_averaged(sweep):
    shutil.copytree(sweep / "alpha0.1-seed0", sweep / "copy")
    with pytest.warns(UserWarning, match="copy"):
        assert compare(sweep).seeds.tolist() == [2] * 4
    shutil.copy(sweep / "alpha0.9-seed0/encoder.safetensors", sweep / "copy")
    with pytest.warns(UserWarning, match="same seeds"):
        table = compare(sweep)
    assert table.folder[:2].tolist() == [(sweep / name).as_posix() for name in ("alpha0.1", "copy")]
    assert table.seeds[:3].tolist() == [2, 1, 2]


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"observe": FirstTones}, "observe"),
        ({"data": replace(DATA, test=[])}, "data.test"),
        ({"data": replace(DATA, max_test=30)}, "data.max_test"),
    ],
)
def test_runs_on_another_test_are_not_ranked_as_one(sweep, figures, monkeypatch, settings, key):
    for name in ("tasks.plot_beam", "plot_alignment", "plot_map"):  # only their files count here
        monkeypatch.setattr(f"brcl.plots.{name}", lambda *_: Figure())
    runs = [sweep / "alpha0.9-seed0", train(sweep / "other", **settings)]
    with pytest.warns(UserWarning, match=f"not scored on the same test.*{key}"):
        table = compare(runs, replace(BEAMS, controls=["untrained"]), out=sweep / "table")
    assert table.groupby("group").method.agg(list).tolist() == [["brcl", "untrained"]] * 2
    assert table.baseline.tolist() == [True, False] * 2
    assert table[key].nunique() == 2
    assert sum(name.startswith("beam-") for name in figures) == 4
    for group in table.group:
        assert group in (sweep / "table/table.md").read_text(encoding="utf-8")


def test_heads_with_other_labels_get_a_warning_and_one_key_mends_it(sweep):
    other = replace(DATA, validation_fraction=0.2)
    runs = [sweep / "alpha0.9-seed0", train(sweep / "other", data=other)]
    with pytest.warns(UserWarning, match="different labelled data.*data.validation_fraction"):
        assert compare(runs).method.tolist().count("untrained") == 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = compare(runs, data={"validation_fraction": 0.1})
    assert table["data.validation_fraction"][1] == 0.2 and len(table) == 4


def test_more_pretraining_samples_are_not_more_labels(sweep):
    runs = [sweep / "alpha0.9-seed0", train(sweep / "less", data=replace(DATA, max_train=60))]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table, typed = compare(runs), compare(runs, data={"max_train": 60})
    assert table["data.max_train"][:2].tolist() == [60, 120] and len(table) == 4
    assert table.beam_mean.tolist() == typed.beam_mean.tolist()
    assert "the same 60 samples" in " ".join(table.attrs["notes"])


def test_each_network_has_its_untrained_control_and_rules_come_once(sweep, work):
    wide = train(sweep / "wide", model=ModelConfig(dim=16, backbone=Small))
    table = compare([sweep / "alpha0.9-seed0", wide], replace(BEAMS, snr_db=["clean", 0]))
    assert table.method.tolist() == ["brcl", "brcl", "untrained", "untrained", "sweep"] * 2
    assert table["model.dim"][:4].tolist() == [8, 16, 8, 16]
    assert table.group.unique().tolist() == ["snr_db=clean", "snr_db=0"]
    assert work["labels"] == 1


@pytest.mark.parametrize(
    ("baseline", "row"),
    [("method.alpha=0.10", 0), ("brcl,method.alpha=0.1", 0), ("brcl", 1), ("untrained", 2)],
)
def test_the_baseline_is_the_row_that_is_named(sweep, baseline, row):
    assert compare(sweep / "*seed0", baseline=baseline).baseline.idxmax() == row


def test_bad_input_is_refused_before_any_work(sweep, work):
    for baseline in ("simclr", "method.alpha=0.3", "supervised"):
        with pytest.raises(BRCLError, match="baseline"):
            compare(sweep, baseline=baseline)
    for runs in ([sweep, sweep / "beta*"], [], sweep / "alpha0.1-seed0/run.json", Small):
        with pytest.raises(BRCLError, match="run"):
            compare(runs)
    with pytest.raises(BRCLError, match="is a file"):
        compare(sweep, out=sweep / "alpha0.1-seed0/run.json")
    with pytest.raises(BRCLError, match="trust="):
        brcl.compare(["bundled", sweep], BEAMS)
    assert not work
    assert compare(sweep, baseline=sweep / "alpha0.1-seed1").baseline[0]


def test_runs_are_found_at_any_depth_and_once(sweep):
    (sweep / "loop").symlink_to(sweep)
    odd = (sweep / "alpha0.1-seed0").rename(sweep / "a[1]")
    assert len(find_runs([sweep.parent, sweep / "*seed1", odd])) == 4


def test_a_run_of_an_earlier_release_shares_the_row_of_its_settings(sweep):
    path = sweep / "alpha0.9-seed1/run.json"
    manifest = json.loads(path.read_text())
    config = manifest["config"]
    del config["distance"], config["observe"], config["augment"]["extra"], manifest["test_sources"]
    config["variant"], config["train"]["log_every"] = "another name", 1
    path.write_text(json.dumps(manifest))
    assert compare(sweep / "alpha0.9*").seeds.tolist() == [2] * 3


def test_the_files_and_figures_follow_the_runs(sweep, figures):
    out, config = sweep / "table", replace(BEAMS, tasks=["beam", Peak])
    table = compare(sweep, config, out=out)
    names = {"beam", "peak", "alignment", "map", "by_method.alpha"}
    assert set(figures) == {f"{name}.{kind}" for name in names for kind in ("png", "pdf")}
    written = pd.read_csv(out / "table.csv")
    assert written.peak_mean.tolist() == pytest.approx(table.peak_mean.tolist(), nan_ok=True)
    lines = figures["beam.pdf"].axes[0].lines
    labels = ["BRCL method.alpha=0.1", "BRCL method.alpha=0.9", "Untrained", "Beam sweep"]
    assert [line.get_label() for line in lines] == labels
    assert [line.get_ydata().mean() for line in lines] == pytest.approx(table.beam_mean.tolist())
    swept = figures["by_method.alpha.png"].axes[1].lines[0]
    assert swept.get_xdata().tolist() == [0.1, 0.9]
    assert swept.get_ydata() == pytest.approx(table.peak_mean[:2].tolist())
    looks = [(line.get_color(), line.get_marker()) for line in lines]
    in_sweep = figures["by_method.alpha.png"].axes[0].lines
    assert [(line.get_color(), line.get_marker()) for line in in_sweep] == looks[1:]
    assert len(pd.read_csv(out / "correlations.csv").query("reference == 'd_br'")) == 4

    (out / "mine.png").touch()
    compare(sweep / "alpha0.9*", out=out)
    assert {path.stem for path in out.glob("*.png")} == {"beam", "alignment", "map", "mine"}
