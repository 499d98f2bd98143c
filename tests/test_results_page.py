"""The numbers of the results page and of the README, against ``results/``."""

import json
import shutil

import pytest
from omegaconf import OmegaConf

from brcl.data import DataConfig
from brcl.experiments import Experiment, load_tables
from brcl.methods import METHODS
from brcl.models.spectrum import SpectrumNetwork
from tests.samples import ROOT
from tools.results_page import PAGES, estimation, refreshed, study, tr38901, untied

PAGE = (ROOT / "docs/results.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_the_tied_numbers_are_those_of_the_results(path):
    """``python -m tools.results_page`` mends a page."""
    page = path.read_text(encoding="utf-8")
    assert refreshed(page) == page


def test_every_value_with_a_spread_is_tied_to_its_rows():
    assert PAGE.count(" ± ") > 100
    assert untied(PAGE + (ROOT / "README.md").read_text(encoding="utf-8")) == []
    assert untied("0.5 ± 0.1 or much<!-- study.beam('ae', 1) -->") == [
        "0.5 ± 0.1",
        "study.beam('ae', 1)",
    ]


@pytest.mark.parametrize("form", ["| {} |", "has {}<!--"], ids=["table", "sentence"])
def test_swapping_the_figures_of_two_methods_is_found_and_mended(form):
    values = [study.beam(method, 0.01) for method in ("brcl", "gramcc")]
    ours, theirs = (form.format(f"{v.mean():.3f} ± {v.std():.3f}") for v in values)
    swapped = PAGE.replace(ours, "\0").replace(theirs, ours).replace("\0", theirs)
    assert swapped != PAGE == refreshed(swapped)


def test_the_contests_are_those_of_the_config_in_full(command):
    shown = OmegaConf.create(command("reproduce", "experiment=contests", "--cfg", "job").out)
    stored = json.loads((ROOT / "results/contests/experiment.json").read_text())["experiment"]
    assert Experiment(**OmegaConf.to_container(shown.experiment)) == Experiment(**stored)
    results = load_tables(ROOT / "results/contests").results
    assert set(results.variant) == set(stored["contests"])
    assert set(results.groupby(["variant", "method"]).seed.nunique()) == {3}


def test_the_best_baseline_with_few_labels_is_the_one_that_the_pages_name():
    baselines = [method for method in METHODS if "brcl" not in method]
    assert max(baselines, key=lambda method: study.beam(method, 0.01).mean()) == "gramcc"


def test_the_3gpp_results_are_those_of_its_config_and_of_data_3gpp(command):
    shown = OmegaConf.create(command("reproduce", "experiment=3gpp", "--cfg", "job").out)
    experiment = Experiment(**OmegaConf.to_container(shown.experiment))
    stored = json.loads((ROOT / "results/3gpp/experiment.json").read_text())["experiment"]
    assert experiment == Experiment(**stored)
    assert experiment.data == DataConfig(
        **OmegaConf.to_container(OmegaConf.load(ROOT / "configs/data/3gpp.yaml"))
    )


def test_the_results_on_distances_are_those_of_the_config(command):
    shown = OmegaConf.create(command("reproduce", "experiment=distances", "--cfg", "job").out)
    stored = json.loads((ROOT / "results/distances/experiment.json").read_text())["experiment"]
    assert Experiment(**OmegaConf.to_container(shown.experiment)) == Experiment(**stored)
    assert set(load_tables(ROOT / "results/distances").results.variant) == set(stored["contests"])


def test_the_results_of_spectrum_are_those_of_its_config_and_its_recipe(command):
    shown = OmegaConf.create(command("reproduce", "experiment=spectrum", "--cfg", "job").out)
    experiment = Experiment(**OmegaConf.to_container(shown.experiment))
    stored = json.loads((ROOT / "results/spectrum/experiment.json").read_text())["experiment"]
    assert experiment == Experiment(**stored)
    for contest in experiment.contests.values():
        assert contest.entrants["spectrum"].train == SpectrumNetwork.train_keys
    results = load_tables(ROOT / "results/spectrum").results
    assert set(results.groupby(["variant", "method"]).seed.nunique()) == {3}


@pytest.mark.parametrize("rival", ["simclr", "ae", "untrained"])
def test_on_3gpp_channels_brcl_leads_in_every_seed_as_the_page_says(rival):
    for score in (tr38901.beam, tr38901.users):
        assert all((score("brcl", labels) > score(rival, labels)).all() for labels in (0.01, 1))


def test_the_results_of_estimation_are_those_of_its_config_in_full(command):
    shown = OmegaConf.create(command("reproduce", "experiment=estimation", "--cfg", "job").out)
    stored = json.loads((ROOT / "results/estimation/experiment.json").read_text())["experiment"]
    assert Experiment(**OmegaConf.to_container(shown.experiment)) == Experiment(**stored)
    results = load_tables(ROOT / "results/estimation").results
    assert set(results.variant) == set(stored["contests"])
    assert set(results.groupby(["variant", "method"]).seed.nunique()) == {3}


def test_collecting_estimation_draws_its_scores_against_the_snr(command, tmp_path):
    shutil.copytree(ROOT / "results/estimation", tmp_path / "copy", ignore=lambda *_: ["figures"])
    command("reproduce", "stage=collect", f"out={tmp_path / 'copy'}")
    drawn = {path.name for path in (tmp_path / "copy/figures").glob("*_snr.png")}
    assert drawn == {"cities_estimation_snr.png", "3gpp_estimation_snr.png"}


@pytest.mark.parametrize(("contest", "snr_db"), estimation.CASES)
def test_sparse_bayes_wins_every_column_of_estimation_as_the_page_says(contest, snr_db):
    methods = (*estimation.PRETRAINED, *estimation.NETWORKS, *estimation.RULES)
    errors = {method: estimation.nmse(contest, method, snr_db).mean() for method in methods}
    assert min(errors, key=errors.get) == "sparse_bayes"
