"""The shipped encoder and the committed results."""

import json

import pytest
from omegaconf import OmegaConf

import brcl
from brcl.cli.options import parse
from brcl.data import DataConfig
from brcl.data.readers.bundled import TRAIN_CITIES
from brcl.experiments import Experiment, load_tables
from brcl.experiments.plan import planned_runs
from brcl.methods import METHODS
from brcl.runs.folder import open_run
from brcl.tasks import EvalConfig
from tests.samples import ROOT


def test_the_shipped_encoder_is_small_and_has_seen_only_the_training_cities():
    run = open_run("bundled")
    assert (run.folder / "encoder.safetensors").stat().st_size <= 7e6
    assert tuple(source.path for source in run.data.train) == TRAIN_CITIES
    with pytest.raises(brcl.BRCLError, match="was pretrained on etoile"):
        brcl.evaluate("bundled", DataConfig(train=["bundled/munich"], test=["bundled/etoile"]))


def test_the_shipped_encoder_selects_beams_in_san_francisco_from_few_labels():
    config = EvalConfig(tasks=["beam"], label_fractions=[0.01], controls=[])
    assert brcl.evaluate("bundled", config=config).value.item() >= 0.96


def test_the_shipped_encoder_carries_over_to_other_peoples_cities(real_data):
    train, test = (real_data / "deepmimo_v3" / c for c in ("city_18_denver", "city_12_fortworth"))
    data = DataConfig(train=[train], test=[test], max_train=200)
    config = EvalConfig(tasks=["beam"], label_fractions=[1], controls=[])
    assert brcl.evaluate("bundled", data, config).value.item() >= 0.93


def test_the_results_are_those_of_the_study_in_full(command):
    shown = OmegaConf.create(command("reproduce", "experiment=study", "--cfg", "job").out)
    stored = json.loads((ROOT / "results/experiment.json").read_text())["experiment"]
    assert parse(Experiment, OmegaConf.to_container(shown.experiment)) == Experiment(**stored)
    tables = load_tables(ROOT / "results")
    seeds = tables.main.groupby("method").seed.agg(set).to_dict()
    controls = stored["evaluation"]["controls"]
    assert seeds == {name: {0, 1, 2} for name in (*METHODS, *controls)}
    scored = set(tables.results[["method", "variant", "seed"]].itertuples(index=False, name=None))
    assert scored >= {(r.method, r.variant, r.seed) for r in planned_runs(Experiment(**stored))}
