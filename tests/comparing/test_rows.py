"""Each row of a table is one thing, under its own name, with the scores of today's data."""

import math
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import brcl
from brcl._core.locks import lock_for
from brcl.data import DataConfig, System, load_splits
from brcl.evaluation.results import read_results
from brcl.methods import SimCLR
from brcl.tasks import EvalConfig, SampleTask, Score
from tests.modules import BEAM, LAYOUT, SHORT, SYSTEM, heard, pretrain, saved
from tests.samples import random_rays, write_v4

pytestmark = pytest.mark.usefixtures("workplace")

POSITION = {"tasks": ["position"], "label_fractions": [1.0], "controls": ["constant"]}
PLACES = np.random.default_rng(0).uniform(0, 100, (100, 3))


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr("brcl.comparing.comparison.figures_of", lambda *_: ())


class Net(torch.nn.Sequential):
    def __init__(self, shape, dim, width=32):
        super().__init__(torch.nn.LazyLinear(width), torch.nn.Linear(width, dim))

    def forward(self, image, gain):
        return super().forward(image.flatten(1))


def train(out, data, **settings):
    return pretrain(out, data, **{"model": {"dim": 8, "backbone": Net}} | settings)


def compare(runs, config=BEAM, **arguments):
    return brcl.compare(runs, config, trust=[Net, BestPorts], **arguments)


class BestPorts:
    def fit(self, data):
        self.ports = sorted(data[:].abs().sum((0, 1, 2)).topk(2)[1].tolist())

    def __call__(self, csi, generator):
        return csi[..., self.ports]


def city(places, name="city"):
    folder = write_v4(Path(name), random_rays(len(places), 1)) if name else Path("city")
    scipy.io.savemat(folder / "rx_pos_t001_tx000_r000.mat", {"rx_pos": places})
    return DataConfig([str(folder)], system=SYSTEM)


def test_formulas_read_a_sweeps_report_as_the_beams_that_it_is():
    data = saved(system=System(num_tx=16, num_rx=1, num_subcarriers=8))
    run = train("run", data, observe={"_target_": "sweep", "wide": True})
    controls = ["magnitudes", "beam_magnitudes", "beam_powers"]
    score = compare(run, BEAM | {"controls": controls}).set_index("method").beam_mean
    assert score["beam_magnitudes"] == pytest.approx(score["magnitudes"], abs=0.03)
    assert score["beam_powers"] > score["magnitudes"] - 0.1


def test_a_method_and_a_control_of_one_name_are_two_rows():
    class Supervised(SimCLR):
        pass

    run = train("run", saved(), method=Supervised)
    config = BEAM | {"controls": ["supervised"], "joint": {"max_steps": 5}}
    table, rows = compare(run, config), brcl.evaluate(run, config=EvalConfig(**config))
    assert table.method.tolist() == rows.method.tolist() == ["supervised", "supervised (control)"]
    assert table.beam_mean[0] == compare(run).beam_mean[0] == rows.value[0]


def test_every_setting_that_differs_has_a_column_and_a_typed_default_is_no_difference():
    data, narrow = saved(), {"dim": 8, "backbone": {"_target_": Net, "width": 2}}
    train("runs/a", data)
    train("runs/b", data, model=narrow, settings={"alpha": 0.5})
    train("runs/c", data, method="simclr")
    table = compare("runs/[ab]")
    assert table[["method.alpha", "model.backbone.width"]].values.tolist() == [[0.5, 2], [0.9, 32]]
    assert "method.alpha" in compare("runs/[bc]") and "method.alpha" not in compare("runs/[ac]")

    typed = {"_target_": "sweep", "beams": 8}
    train("swept/0", data, observe="sweep")
    assert train("swept/0", data, observe=typed).config["observe"] == "sweep"
    train("swept/1", data, observe=typed, seed=1)
    table, said = heard(lambda: compare("swept"))
    assert table.seeds.tolist() == [2] and not said


def test_runs_that_cannot_keep_scores_still_have_their_own_controls(monkeypatch):
    runs = [train(f"runs/{dim}", saved(), model={"dim": dim, "backbone": Net}) for dim in (2, 16)]
    config = BEAM | {"controls": ["untrained"]}
    alone = [compare(run, config).beam_mean[1] for run in runs]
    monkeypatch.setattr("brcl.evaluation.kept.SHIPPED", {run.folder: run.folder for run in runs})
    assert compare(runs, config).query("control").beam_mean.tolist() == alone


def test_corrected_positions_give_a_new_store_and_new_scores():
    train("run", city(PLACES))
    before = compare("run", POSITION).position_mean[1]
    data = city(PLACES * 0.3048, name=None)  # only the file of positions is written
    assert np.allclose(load_splits(data).train_stores[0].data.labels[:, :3], PLACES * 0.3048)
    assert compare("run", POSITION).position_mean[1] == pytest.approx(before * 0.3048, rel=1e-4)


def test_every_seed_scores_positions_at_the_same_station_which_is_named():
    city(PLACES, "near")
    write_v4(Path("far"), random_rays(100, 1, seed=1))
    scipy.io.savemat("far/rx_pos_t001_tx000_r000.mat", {"rx_pos": 10 * PLACES})
    data = DataConfig(["near", "far"], system=SYSTEM)
    for seed in range(4):
        config = EvalConfig(**POSITION)
        rows, said = heard(lambda: brcl.evaluate(Powers(), data, config, seed=seed))  # noqa: B023
        assert rows.value.max() < 100 and "number 0 of near" in said


class Powers(torch.nn.Module):
    def forward(self, csi):
        return csi.abs().square().sum((1, 2)).log()


@pytest.mark.parametrize("init", ["first", "first/encoder.safetensors", "copy.safetensors"])
def test_what_an_init_has_trained_on_is_not_scored_as_unseen(init):
    data = saved()
    train("first", data)
    Path("copy.safetensors").write_bytes(Path("first/encoder.safetensors").read_bytes())
    for seed, leaks in ((0, False), (1, True)):
        run = train(f"second{seed}", data, init=init, seed=seed)
        said = heard(lambda: brcl.evaluate(run, config=EvalConfig(**BEAM)))[1]  # noqa: B023
        assert ("has seen some of them" in said) == leaks


def test_observations_that_were_fitted_differently_have_their_own_controls():
    saved(), saved("g.npy", "etoile", 100)
    for name, ports in (("a", [0, 1]), ("b", [0, 4])):
        h = np.load("h.npy")
        h[..., ports] *= 1.5
        np.save(f"{name}.npy", h)
        train(
            f"runs/{name}", DataConfig([f"{name}.npy"], ["g.npy"], layout=LAYOUT), observe=BestPorts
        )
    config, data = BEAM | {"controls": ["gram"]}, {"train": ["h.npy"]}
    alone = [compare(f"runs/{name}", config, data=data).beam_mean[1] for name in "ab"]
    controls = compare("runs", config, data=data).query("control")
    assert controls.beam_mean.tolist() == alone and controls["data.train"].tolist() == [
        "[a]",
        "[b]",
    ]


@pytest.mark.parametrize(
    ("metric", "sign", "stated"),
    [("nmse_db", 1, None), ("badness", 1, None), ("minus_error", -1, None), ("score", 1, False)],
)
def test_a_metric_has_its_own_direction(metric, sign, stated):
    class Level(SampleTask):
        name = "level"

        def label(self, csi):
            return Powers()(csi).mean(1)

        def scores(self, output, labels):
            error = (output[:, 0] - labels["value"]).square().mean() / labels["value"].var()
            yield Score(None, metric, sign * 10 * math.log10(error), stated)

    run = pretrain("run", saved())
    table = compare(run, BEAM | {"tasks": [Level], "controls": ["constant"]})
    assert sign * table.level_mean[0] < sign * table.level_mean[1]
    assert "the control" not in " ".join(table.attrs["notes"])


def test_a_name_that_starts_like_a_formula_is_text_in_every_file():
    run = train("run", saved(), name="=1+1")
    compare(run, out="out")
    for _ in range(2):
        brcl.evaluate(run, config=EvalConfig(**BEAM), out="out")
    for name in ("table", "scores", "correlations", "results"):
        assert set(pd.read_csv(f"out/{name}.csv").method) == {"'=1+1"}
    assert read_results("out").method.tolist() == ["=1+1"]


def test_embed_waits_for_another_writer_of_its_file(command, small_run):
    order, holds = [], threading.Event()

    def other():
        with lock_for(Path("u.npy")):
            holds.set()
            threading.Event().wait(1.5)
            order.append(Path("u.npy").exists())

    saved(system=small_run.data.system)
    (thread := threading.Thread(target=other)).start()
    holds.wait()
    done = command(
        "embed", f"run={small_run.folder}", "source=h.npy", f"layout={LAYOUT}", "out=u.npy"
    )
    thread.join()
    assert not done.error and order == [False] and Path("u.npy").exists()


def test_many_runs_on_many_cities_hold_few_files_open(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr("brcl.data.stores.store._MOST_READ_BYTES", 300)  # the paths are mapped
    cities = [str(write_v4(Path(f"city{i}"), random_rays(12, 3, seed=i))) for i in range(66)]
    data = DataConfig(cities[:56], cities[56:], system=SYSTEM)
    usual = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 100, usual[1]))  # noqa: PTH208
    try:
        table = compare([train(f"runs/{seed}", data, seed=seed, check=False) for seed in range(3)])
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, usual)
    assert table.seeds.tolist() == [3]


def test_the_settings_of_parts_are_checked_as_all_others_are(command):
    data = saved()
    run = train("run", data, observe={"_target_": "sweep", "beams": 4, "wide": "no"})
    assert run.config["observe"]["wide"] is False
    line = ["pretrain", "data.train=[h.npy]", f"data.layout={LAYOUT}"]
    assert "observe.step_db=null" in command(*line, "observe=sweep", "observe.step_db=null").error
    nested = "{_target_:torch.nn.Sequential,_args_:[" * 150 + "]}" * 150
    assert "levels deep" in command(*line, f"augment.extra=[{nested}]").error

    def own(csi, generator, level: int = 1, on=True):
        assert on is False
        return csi

    sloppy = {"_target_": own, "level": 0.5, "on": "off"}
    run, said = heard(lambda: train("own", data, observe=sloppy))
    assert run and "observe.level=0.5 does not suit" in said


def test_an_init_outranks_the_domain_that_an_observation_brings():
    run = brcl.pretrain("run", data=saved(), init="bundled/any_array", observe="sweep", train=SHORT)
    assert run.encoder().architecture == "any_array"
    with pytest.raises(brcl.BRCLError, match="under observe=sweep"):
        brcl.pretrain("cnn", data=saved(), init="bundled", observe="sweep", train=SHORT)
