"""Every command and function trains with the same settings, and scores with the same scorer."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import brcl
from brcl.augment import Augment
from brcl.data import DataConfig
from brcl.evaluation.results import read_results
from brcl.experiments import Contest, Entrant, Experiment, reproduce
from brcl.experiments.plan import planned_runs
from brcl.runs.differences import flat_tree
from brcl.tasks import EvalConfig
from brcl.training import TrainConfig
from brcl.training.recipe import Recipe
from tests.modules import LAYOUT, SHORT, saved

pytestmark = pytest.mark.usefixtures("workplace")

# The sweep brings no masks and no noise. One of those keys is typed, at its default.
RUN = {"observe": "sweep", "augment": {"antenna_mask": 0.1}, "model": {"dim": 8}, "train": SHORT}
DATA = {"train": ["h.npy"], "layout": LAYOUT}
SCORED = {"tasks": ["beam"], "label_fractions": [0.5, 1], "controls": ["untrained", "sweep"]}
EXPERIMENT = {"seeds": [0], "ablation_values": [], "analysis_samples": 8, "evaluation": SCORED}
METHODS = {"methods": ["brcl"]}
CONTEST = {"methods": [], "contests": {"c": {"entrants": {"brcl": {"method": "brcl"}}}}}


def words(tree, prefix=""):
    flat = flat_tree(tree)
    return [f"{'++' * ('contests' in key)}{prefix}{key}={value}" for key, value in flat.items()]


def trained_with(folder):
    (path,) = Path(folder).rglob("run.json")
    return json.loads(path.read_text())["config"] | {"variant": ""}


def test_every_route_gives_the_same_settings_and_rows(command, monkeypatch):
    for module in ("cli.evaluate", "cli.pretrain", "comparing.comparison", "plots.tasks", "plots"):
        monkeypatch.setattr(f"brcl.{module}.save_figure", lambda figure, path: None)
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/plain.yaml").write_text("name: plain")
    saved()

    def typed(name, *overrides):
        assert (error := command(name, *overrides).error) is None, error

    rows = {}
    brcl.pretrain("python", data=DataConfig(**DATA), **RUN)
    typed("pretrain", *words(RUN | {"data": DATA}), "out=command")
    rows["evaluate()"] = brcl.evaluate("python", config=EvalConfig(**SCORED))
    typed("evaluate", "run=command", *words(SCORED), "out=evaluated")
    rows["evaluate"] = read_results("evaluated")
    for name in ("python", "command"):
        Path(name, "scores.json").unlink()
    brcl.compare("python", SCORED, out="compare()")
    typed("compare", "runs=command", *words(SCORED), "out=compare")
    rows |= {name: pd.read_csv(f"{name}/scores.csv") for name in ("compare()", "compare")}
    for name, kind in {"methods": METHODS, "contest": CONTEST}.items():
        keys = EXPERIMENT | RUN | kind | {"data": DATA}
        reproduce(Experiment(**keys), f"{name}()")
        line = ["experiment=plain", *words(keys, "experiment."), f"out={name}"]
        typed("reproduce", "--config-dir=conf", *line)
        brcl.experiments.collect(f"{name}()")
        rows |= {route: read_results(route) for route in (name, f"{name}()")}

    settings = trained_with("python")
    assert (settings["augment"]["antenna_mask"], settings["augment"]["snr_db"]) == (0.1, None)
    assert (settings["model"]["domain"], settings["method"]["lambda_g"]) == ("antenna", 0)
    for route in ("command", "methods", "methods()", "contest", "contest()"):
        assert trained_with(route) == settings, route
    names = ["method", "protocol", "test_set", "task", "seed", "label_fraction", "metric"]
    expected = rows["evaluate()"].set_index(names).value
    assert len(expected) == 3 * 2 * 3
    for route, table in rows.items():
        found = table.set_index(names).value
        assert found.to_dict() == pytest.approx(expected.to_dict(), rel=1e-4), route


def recipes(**keys):
    experiment = Experiment(seeds=[0], ablation_values=[], **keys)
    return [Recipe.of(**run.arguments(experiment)) for run in planned_runs(experiment)]


@pytest.mark.parametrize("kind", [METHODS, CONTEST])
def test_a_part_fills_a_dictionary_and_leaves_an_object_as_it_is(kind):
    (filled,), (as_it_is,) = (recipes(distance="chart", augment=a, **kind) for a in ({}, Augment()))
    assert filled.augment == Recipe.of(distance="chart").augment != as_it_is.augment == Augment()


@pytest.mark.parametrize("kind", [METHODS, CONTEST])
def test_a_backbone_brings_its_recipe_to_an_experiment_too(kind):
    keys = {"model": {"backbone": "spectrum"}, "train": {"steps": TrainConfig().steps}}
    (recipe,) = recipes(**keys, **kind)
    assert recipe.train == Recipe.of(**keys).train != TrainConfig()
    assert recipe.train.steps == TrainConfig().steps


def test_an_experiment_that_is_replaced_still_knows_what_was_typed():
    experiment = replace(Experiment(methods=["brcl"], distance="chart"), seeds=[1])
    assert Recipe.of(**planned_runs(experiment)[0].arguments(experiment)).augment.random_phase


def test_rates_and_settings_by_name_reach_a_contests_entrants():
    entrants = {"a": Entrant(), "b": Entrant(), "c": Entrant(train={"learning_rate": 0.3})}
    found = recipes(
        methods=[],
        contests={"x": Contest(entrants=entrants)},
        learning_rates={"brcl": 0.1, "b": 0.2},
        method_settings={"brcl": {"k": 3}},
    )
    assert [each.train.learning_rate for each in found] == [0.1, 0.2, 0.3]
    assert {each.method.settings["k"] for each in found} == {3}


def test_a_key_that_a_config_file_sets_to_its_default_stays(command):
    saved()
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/mine.yaml").write_text("domain: beam\ndim: 8")
    line = words({"observe": "sweep", "train": SHORT, "data": DATA})
    assert not command("pretrain", "--config-dir=conf", "model=mine", *line, "out=run").error
    assert trained_with("run")["model"]["domain"] == "beam"


def test_evaluate_measures_only_what_is_new(small_run, measured):
    run = shutil.copytree(small_run.folder, "run")
    config = EvalConfig(["beam"], [1], ["sweep"], device="cpu")
    first = brcl.evaluate(run, config=config)
    measured.clear()
    both = brcl.evaluate(run, config=replace(config, tasks=["beam", "line_of_sight"]))
    assert measured == ["line_of_sight"]
    assert both.query("task == 'beam'").reset_index(drop=True).equals(first)


def test_the_package_and_a_run_show_what_they_are(small_run):
    assert {"compare", "evaluate", "load_encoder", "pretrain"} <= set(dir(brcl))
    assert repr(small_run) == f"<Run {small_run.folder}: brcl, seed 0, finished>"
