"""The README's two commands and a sweep, as they are typed but at a small size."""

import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

from brcl.methods import METHODS
from tests.samples import ROOT, SMALL_OVERRIDES
from tests.test_docs import blocks

SAVE = "brcl.comparing.comparison.save_figure"


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr("brcl.cli.pretrain.save_figure", lambda figure, path: None)
    monkeypatch.setattr("brcl.experiments.Experiment.analysis_samples", 16)


def test_the_two_commands_of_the_readme_set_a_named_row_beside_the_study(command, monkeypatch):
    figures = {}
    monkeypatch.setattr(SAVE, lambda figure, path: figures.update({path.name: figure}))
    shutil.copytree(ROOT / "examples", "examples")
    (block,) = [block for block in blocks("README.md", "sh") if "compare" in block]
    training, comparison = (shlex.split(line)[2:] for line in block.splitlines())
    small = ["data.max_train=100", "train.steps=1", "train.batch_size=16"]
    small += ["model.backbone=examples.mine.MLP", "model.backbone.width=8", "model.dim=8"]
    assert not command("pretrain", *training, *small).error
    fewer = ["label_fractions=0.01", "controls=[sweep]", "trust=examples.mine"]
    done = command("compare", *comparison, *fewer, r"names={brcl:Paper,method\=ae:Plain AE}")
    assert not done.error and "Ours had 1 steps of 16" in done.out and "agree within" in done.out

    out = Path("runs/table")
    table = pd.read_csv(out / "table.csv").set_index("label")
    assert table.method.tolist() == [*METHODS, "Ours", "sweep"] and table.baseline["Paper"]
    published = pd.read_csv(ROOT / "results/results.csv")
    published = published.query("task == 'beam' and label_fraction == 0.01 and snr_db.isna()")
    assert table.beam_mean["Plain AE"] == pytest.approx(
        published.query("method == 'ae'").value.mean()
    )
    assert f"Ours & {table['beam@0.01_mean']['Ours']:.3f}" in (out / "table.tex").read_text("utf-8")
    assert {line.get_label() for line in figures["beam.pdf"].axes[0].lines} == {*table.index}
    assert figures["alignment.pdf"].axes[8].get_title() == "Ours" and "map.pdf" in figures


def test_a_sweep_gives_a_table_with_paired_differences(command, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    sweep = ["--multirun", "distance=beam_response,examples.mine.Chordal", "out=runs/sweep"]
    comparison = ["runs=runs/sweep", "tasks=beam", "controls=[untrained,sweep]"]
    small = [*SMALL_OVERRIDES, "data.max_train=100", "train.steps=1", "model.dim=8", "seed=0,1"]
    assert not command("pretrain", *sweep, *small).error
    fewer = ["label_fractions=1", "data.max_test=50"]
    done = command("compare", *comparison, *fewer)
    assert not done.error and "Labelling" in done.out

    out = Path("runs/table")
    table = pd.read_csv(out / "table.csv")
    assert table.method.tolist() == ["brcl", "brcl", "untrained", "sweep"]
    assert table.distance[:2].tolist() == ["beam_response", "examples.mine.Chordal"]
    assert table.baseline[0] and set(table.seeds) == {2}
    assert table.beam_diff_low[1] <= table.beam_diff[1] <= table.beam_diff_high[1]
    for text in (done.out, *((out / f"table.{k}").read_text("utf-8") for k in ("md", "tex"))):
        assert f"{table.beam_mean[1]:.3f}" in text
    for name in ("beam", "alignment", "map"):
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr("brcl.comparing.comparison.figures_of", lambda *_: ())
    again = command("compare", "runs=runs/sweep/*seed0,runs/sweep/*seed1", *comparison[1:], *fewer)
    assert not again.error and "Labelling" not in again.out and "Scoring" not in again.out
    pd.testing.assert_frame_equal(pd.read_csv(out / "table.csv"), table)
    assert "baseline=brcl,method.k=3 " in command("compare", "baseline=brcl,method.k=3").error
    assert command("compare", "runs=runs/other*").error
