import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch

import brcl
from brcl import BRCLError
from brcl.beamforming import rate_ratio
from brcl.experiments import Contest, Experiment, collect, load_tables, reproduce
from brcl.plots import plot_route
from tests.samples import SMALL_DATA, SMALL_EVAL, SMALL_OVERRIDES

MOVING = {"motion": "geometric", "max_speed_kmh": 60, "interval_s": 0.08}
EXPERIMENT = Experiment(
    methods=(),
    seeds=(0, 1),
    data=SMALL_DATA,
    evaluation=replace(SMALL_EVAL, controls=["sweep", "hold_last"]),
    contests={
        "few": Contest(data={"system": {"num_tx": 5}}, evaluation={"tasks": ["beam"]}),
        "moving": Contest(evaluation={"tasks": ["future_beam"], "future_beam": MOVING}),
    },
)


def test_contests_are_resumed_grown_and_collected(tmp_path, monkeypatch):
    first = replace(EXPERIMENT, contests={"few": EXPERIMENT.contests["few"]})
    reproduce(first, tmp_path, seed=0)
    stamp = (tmp_path / "parts/few-seed0").stat().st_mtime_ns
    reproduce(EXPERIMENT, tmp_path, only="moving")
    with pytest.warns(UserWarning, match="1 runs are not yet scored, such as few-seed1"):
        collect(tmp_path)
    monkeypatch.setattr("brcl.plots.save_figure", lambda figure, path: None)
    reproduce(EXPERIMENT, tmp_path)
    results = collect(tmp_path).results
    assert (tmp_path / "parts/few-seed0").stat().st_mtime_ns == stamp
    assert {p.stem for p in (tmp_path / "figures").iterdir()} == {"beam", "future_beam", "route"}

    data = replace(SMALL_DATA, system=replace(SMALL_DATA.system, num_tx=5))
    config = replace(EXPERIMENT.evaluation, tasks="beam")
    alone = brcl.evaluate("bundled/any_array", data, config, seed=1)
    own = results.query("variant == 'few' and seed == 1")
    assert own.value.tolist() == pytest.approx(alone.value.tolist(), rel=1e-4)
    assert set(own.method) == {"bundled/any_array", "sweep"}

    changed = replace(first, contests={"few": Contest(evaluation={"tasks": ["beam"]})})
    for other in (changed, replace(first, evaluation=SMALL_EVAL)):
        with pytest.raises(BRCLError, match="holds another experiment"):
            reproduce(other, tmp_path)

    drawn = []
    monkeypatch.setattr("brcl.plots.save_figure", lambda figure, path: drawn.append(path.stem))
    shutil.rmtree(tmp_path / "parts")
    collect(tmp_path)
    assert drawn == ["beam", "future_beam", "route"]
    pd.testing.assert_frame_equal(load_tables(tmp_path).results, results)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": ["brcl"]}, "either methods to pretrain or contests"),
        ({"contests": {}}, "either methods to pretrain or contests"),
        ({"contests": {"a": {"evaluation": {"beam": {"head": "x"}}}}}, "a has a wrong beam.head"),
        ({"contests": {"../a": {}}}, "should match pattern"),
    ],
)
def test_a_wrong_contest_is_refused_before_any_work(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(EXPERIMENT, **changes)


def test_evaluate_draws_the_route_whose_beams_it_scored(command):
    keys = {"test_trajectories": 1, "train_trajectories": 20, "max_steps": 2} | MOVING
    done = command(
        "evaluate",
        *["run=bundled/any_array", "tasks=[future_beam]", "label_fractions=[0.5,1]", "out=."],
        *(override for override in SMALL_OVERRIDES if override.startswith("data")),
        *(f"future_beam.{key}={value}" for key, value in keys.items()),
    )
    assert not done.error
    assert Path("route.png").is_file()
    route, results = pd.read_csv("route.csv"), pd.read_csv("results.csv")
    chosen, scored = route.query("method != 'channel'"), results.query("label_fraction == 1")
    assert chosen.method.unique().tolist() == ["brcl", "untrained", "hold_last", "extrapolate"]
    rates = rate_ratio(torch.tensor(chosen.gain_ratio.to_numpy()), 10)
    assert rates.tolist() == pytest.approx(scored.value.tolist(), abs=1e-3)
    assert chosen.time_s.tolist() == pytest.approx((0.08 * scored.setting).tolist())
    lines = {line.get_label(): line.get_ydata() for line in plot_route(route).axes[0].lines}
    assert set(lines["Hold the last beam"]) == {lines["True best beam"][3]}
