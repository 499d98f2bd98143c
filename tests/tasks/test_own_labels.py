"""Labels of the user's: complex ones from a function, and any from a file."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import brcl
from brcl import BRCLError
from brcl.data import DataConfig, load_splits
from brcl.evaluation.benchmark import Benchmark
from brcl.tasks import EvalConfig, SampleTask
from examples.precoder import Precoder
from tests.modules import LAYOUT, SHORT, heard, saved
from tests.samples import ROOT, SMALL_DATA

pytestmark = pytest.mark.usefixtures("workplace")


class Label(nn.Module):
    """An encoder that knows the answer."""

    def __init__(self, task):
        super().__init__()
        self.task = task

    def forward(self, csi):
        return torch.view_as_real(self.task.label(csi).resolve_conj()).flatten(1)


class FirstTone(SampleTask):
    name, metric, learning_rate, max_steps = "tone", "nmse_db", 0.03, 200

    def label(self, csi):
        return csi[:, 0] / csi[:, 0].abs().amax((1, 2), keepdim=True)


def scores(task):
    config = EvalConfig([task], [1], ["constant"])
    rows = brcl.evaluate(Label(FirstTone() if "tone" in task.name else task()), SMALL_DATA, config)
    assert set(rows.metric) == {task.metric}
    return rows.value.tolist()


def test_complex_labels_of_any_shape_are_learnt_under_nmse():
    learnt, constant = scores(FirstTone)
    assert learnt < -15 and constant == pytest.approx(0, abs=0.1)


def test_the_example_predicts_the_precoder_up_to_its_phase():
    learnt, constant = scores(type("Quick", (Precoder,), {"learning_rate": 0.03, "max_steps": 200}))
    assert learnt > 0.9 and 1 / 8 - 0.05 < constant < 0.4
    assert len((ROOT / "examples/precoder.py").read_text().splitlines()) <= 15


def test_an_own_metric_gets_prediction_and_label_in_one_shape():
    class Worst(FirstTone):
        metric = "worst"

        def measure(self, prediction, label):
            assert prediction.shape == label.shape == (400, 2, 8) and prediction.is_complex()
            return (prediction - label).abs().max()

    class Classes(SampleTask):
        name, metric = "classes", "largest"

        def label(self, csi):
            return 70 + 5 * (csi[:, 0, 0, 0].real > 0)

        def measure(self, prediction, label):
            return prediction.max()

    learnt, constant = scores(Worst)
    assert learnt < 0.01 < 0.9 < constant
    assert brcl.evaluate(Label(Worst()), SMALL_DATA, EvalConfig([Classes], [1], [])).value[0] == 75
    with pytest.raises(BRCLError, match="define measure"):
        scores(type("Unknown", (FirstTone,), {"metric": "other"}))


class Powers(nn.Module):
    def forward(self, csi):
        power = torch.fft.fft(csi).abs().square().sum((1, 2))
        return power / power.amax(1, keepdim=True)


@pytest.fixture
def data():
    """A file whose sample 3 is unusable, and the best beam of every other sample."""
    data, csi = saved(step=10), np.load("h.npy")
    beams = Powers()(torch.from_numpy(csi)).argmax(1).numpy()
    csi[3] = 0
    np.save("h.npy", csi)
    rows = np.arange(1, len(csi), 2)
    table = {"index": rows, "beam": [f"b{b}" for b in beams[rows]], "day": rows // 40}
    pd.DataFrame(table | {"degrees": 45.0 * beams[rows]}).to_csv("labels.csv", index=False)
    return data


def config(**keys):
    return EvalConfig(
        **{"labels": "labels.csv", "labels_key": "beam", "label_fractions": [1]} | keys
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_file_of_labels_is_a_task_with_its_rule(data):
    rows = brcl.evaluate(Powers(), data, config()).set_index("method")
    assert set(rows.task) == {"labels"} and set(rows.metric) == {"accuracy"}
    assert rows.value["Powers"] > 0.9 > 0.7 > rows.value["constant"]
    angles = config(labels_key="degrees", kind="angle", groups="none", controls=["constant"])
    learnt, constant = brcl.evaluate(Powers(), data, angles).value
    assert learnt < constant / 2


@pytest.mark.parametrize("split", ["test", "validation"])
def test_unlabelled_samples_are_left_out_and_no_group_is_split(data, split):
    days = []
    for seed in range(3):
        splits = load_splits(data, seed)
        benchmark, said = heard(lambda: Benchmark(splits, config(groups="day", split=split), seed))  # noqa: B023
        train, tests = benchmark.examples(*benchmark.tasks)
        rows = [
            splits.train_stores[0].source_rows()[each.inputs.rows]
            for each in (train, *tests.values())
        ]
        assert all(len(each) and (each % 2 == 1).all() for each in rows)
        assert not {*rows[0] // 40} & {*rows[1] // 40} and "never split" in said
        days.append({*rows[1] // 40})
    assert days[0] != days[1] or days[1] != days[2]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_corrected_labels_are_scored_again_and_two_sources_are_refused(data):
    run = brcl.pretrain("run", data=data, model={"dim": 8}, train=SHORT)
    before = brcl.compare(run, config(controls=["constant"])).labels_mean[1]
    table = pd.read_csv("labels.csv")
    table.assign(beam=table.beam.where(table.index < 9, "b9")).to_csv("labels.csv", index=False)
    assert brcl.compare(run, config(controls=["constant"])).labels_mean[1] > before
    with pytest.raises(BRCLError, match=r"data.test=\[\]"):
        brcl.evaluate(Powers(), SMALL_DATA, config())


def test_two_runs_are_compared_on_beams_at_28_ghz_from_csi_below_6_ghz(
    real_data, command, monkeypatch
):
    monkeypatch.setattr("brcl.comparing.comparison.figures_of", lambda *_, **__: ())
    path = real_data / "labelled/sub6_to_28ghz.npz"
    data = DataConfig([str(path)], key="csi", layout=LAYOUT)
    for method in ("brcl", "simclr"):
        brcl.pretrain(f"runs/{method}", method, data=data, model={"dim": 128}, train=SHORT)
    keys = ["labels=labels", "label_fractions=1", "controls=[constant,profiles]"]
    assert not command("compare", "runs=runs", "out=table", *keys).error
    table = pd.read_csv("table/table.csv").set_index("method").labels_mean
    assert min(table["brcl"], table["simclr"], table["profiles"]) > 1.2 * table["constant"]
