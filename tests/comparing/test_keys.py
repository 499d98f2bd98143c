"""The keys that make a comparison fit to print: names, encoders, columns, cost and the study."""

from dataclasses import replace

import pandas as pd
import pytest
import torch
from torch import nn

import brcl
from brcl import BRCLError
from brcl.comparing import study
from brcl.comparing.measures import cost_of, map_of
from brcl.comparing.rows import TableEntry
from brcl.data import open_csi
from brcl.experiments import load_tables
from brcl.tasks import EvalConfig
from tests.comparing.test_rows import Net, Powers, compare, train
from tests.modules import BEAM, heard, saved
from tests.samples import ROOT

pytestmark = pytest.mark.usefixtures("workplace")


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("brcl.comparing.comparison.figures_of", lambda *_: ())


class Beams(nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.layer = nn.Linear(shape[2], 6, bias=False)

    def forward(self, csi):
        powers = torch.fft.fft(csi).abs().square().sum((1, 2))
        return self.layer(powers / powers.amax(1, keepdim=True))


def test_a_named_row_has_its_name_alone_and_any_row_can_be_renamed():
    data = saved()
    train("runs/a", data)
    train("runs/b", data, settings={"alpha": 0.5})
    train("runs/c", data, distance="shape", name="Ours")
    config = BEAM | {"controls": ["sweep"]}
    assert compare("runs", config).label.tolist()[2:] == ["Ours", "Beam sweep"]
    table = compare("runs", config, names={"brcl": "Paper", "method.alpha=0.5": "Half"})
    assert table.label.tolist()[:3] == ["Half", "Paper", "Ours"]
    assert table.method.tolist()[:2] == ["brcl", "brcl"]
    with pytest.raises(BRCLError, match="names=simclr is no row"):
        compare("runs", names={"simclr": "Theirs"})


def test_an_encoder_is_a_full_row_with_the_seeds_and_data_of_the_runs():
    data = saved()
    runs = [train(f"runs/{seed}", data, seed=seed) for seed in (0, 1)]
    file = {"name": "Copy", "path": "runs/0/encoder.safetensors"}
    encoders = [{"_target_": Powers, "trained_on": "nothing"}, Beams, file]
    config = BEAM | {"controls": ["untrained"]}
    table, said = heard(lambda: compare(runs, config, encoders=encoders, baseline="powers"))
    table = table.set_index("label")
    assert {*table.index} == {"BRCL", "powers", "beams", "Copy", "Untrained"}
    assert table.control.sum() == 1 and {*table.seeds} == {2} and table.baseline["powers"]
    alone = [brcl.evaluate(Powers(), data, EvalConfig(**BEAM), seed=s).value[0] for s in (0, 1)]
    assert table.beam_mean["powers"] == pytest.approx(sum(alone) / 2)
    notes = " ".join(table.attrs["notes"])
    assert "powers was trained on nothing" in notes and "What beams was trained on is unk" in notes
    assert "Copy was trained on h, so it may have seen" in said
    for wrong, message in ([Powers, Powers], "Two rows"), (["no.safetensors"], "no file"):
        with pytest.raises(BRCLError, match=message):
            compare(runs, encoders=wrong)


def test_an_encoder_needs_no_run_and_is_known_by_its_weights():
    data, module = saved(), Beams((8, 1, 8))
    before = compare([], encoders=[module], data=data, out="out")
    nn.init.zeros_(module.layer.weight)
    after = compare([], encoders=[module], data=data, out="out")
    assert before.seeds.tolist() == [3] and after.beam_mean[0] < before.beam_mean[0] - 0.1


def test_frozen_stands_beside_fine_tuned_and_each_network_has_its_cost():
    run = train("run", saved())
    config = BEAM | {"controls": ["sweep"], "joint": {"max_steps": 3, "learning_rate": 0.5}}
    table = compare(run, config, columns="protocol", cost=True)
    frozen, tuned = (compare(run, config | {"finetune": on}).beam_mean[0] for on in (False, True))
    assert [table["beam@frozen_mean"][0], table["beam@fine-tuned_mean"][0]] == [frozen, tuned]
    assert table.beam_mean[0] == frozen != tuned
    assert table.parameters[0] == 129 * 32 + 33 * 8 and table.time_ms[0] > 0
    assert table.flops[0] >= 2 * (128 * 32 + 32 * 8) and pd.isna(table.flops[1])
    assert isinstance(run.encoder().backbone, Net)


def test_the_operations_of_attention_are_counted():
    class Attention(nn.TransformerEncoderLayer):
        def forward(self, csi):
            return super().forward(csi.real[:, :, 0]).mean(1)

    tokens, width, hidden = 5, 8, 16
    layer, csi = Attention(width, 2, hidden, batch_first=True), torch.ones(1, tokens, 1, width) + 0j
    products = tokens * width * (4 * width + 2 * hidden + 2 * tokens)
    assert cost_of(layer, csi)["flops"] == 2 * products


def test_the_map_keeps_neighbours_together():
    data = open_csi(saved().train[0].path, layout="sample,subcarrier,rx,tx")
    encoder = Beams(data.shape)
    encoder.layer = nn.Identity()
    points = map_of(encoder, data, data, "cpu")
    drawn, beams = torch.tensor(points[["x", "y"]].to_numpy()), points.beam.to_numpy()
    nearest = torch.cdist(drawn, drawn).fill_diagonal_(torch.inf).argmin(1).numpy()
    assert (beams[nearest] == beams).mean() > 0.9 and points.beam.value_counts().max() < len(
        data
    ) / 2


def test_clean_heads_learn_without_the_noise_that_the_test_has():
    class Recorder(Powers):
        def forward(self, csi):
            seen.append(csi)
            return super().forward(csi)

    data, inputs = saved(), {}
    for case, keys in enumerate([{}, {"snr_db": 0}, {"snr_db": 0, "clean_heads": True}]):
        seen = inputs[case] = []
        brcl.evaluate(Recorder(), data, EvalConfig(**BEAM | keys))
    (clean, _), (noisy, noisy_test), (learnt, tested) = inputs.values()
    assert torch.equal(learnt, clean) and not torch.equal(noisy, clean)
    assert torch.equal(tested, noisy_test)
    run = train("run", data)
    config = BEAM | {"snr_db": 0}
    kept = [compare(run, config | {"clean_heads": on}).beam_mean[0] for on in (False, True)]
    assert kept[0] != kept[1]


@pytest.mark.parametrize(
    "arguments",
    [
        {"config": {"finetune": True}},
        {"config": {"label_fractions": [0.3]}},
        {"config": {"tasks": ["position"]}},
        {"data": {"max_test": 10}},
        {"columns": "protocol"},
    ],
)
def test_what_the_study_did_not_measure_is_refused(arguments):
    with pytest.raises(BRCLError, match="study"):
        brcl.compare("bundled", against="study", **arguments)


@pytest.mark.parametrize(("shift", "says"), [(0.0, "agree within 0.0001"), (0.05, "moved by")])
def test_the_studys_rules_are_checked_against_its_spread(shift, says):
    published = study.Study(EvalConfig(tasks=["beam"]))
    like = TableEntry("mine", 0, {}, {}, {})
    (powers,) = (e for e in published.entries(like) if (e.method, e.seed) == ("beam_powers", 0))
    rows = powers.tables["results"]
    again = replace(
        powers, published=False, tables={"results": rows.assign(value=rows.value - shift)}
    )
    entries = published.joined([like, again], notes := [])
    assert says in notes[0] and [e for e in entries if not e.published] == [like]
    means = pd.concat(e.tables["results"] for e in entries[:-1]).groupby("method").value.mean()
    expected = load_tables(ROOT / "results").main.query("task == 'beam'").groupby("method")
    pd.testing.assert_series_equal(means, expected.value.mean())
