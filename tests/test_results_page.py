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


def published(command, name):
    """The experiment in ``results/NAME``, which must be that of its config, and its scores."""
    shown = OmegaConf.create(command("reproduce", f"experiment={name}", "--cfg", "job").out)
    experiment = Experiment(**OmegaConf.to_container(shown.experiment))
    stored = json.loads((ROOT / "results" / name / "experiment.json").read_text())["experiment"]
    assert experiment == Experiment(**stored)
    return experiment, load_tables(ROOT / "results" / name).results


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


@pytest.mark.parametrize("name", ["contests", "estimation"])
def test_the_contests_are_those_of_the_config_in_full(command, name):
    experiment, results = published(command, name)
    assert set(results.variant) == set(experiment.contests)
    assert set(results.groupby(["variant", "method"]).seed.nunique()) == {3}


def test_the_best_baseline_with_few_labels_is_the_one_that_the_pages_name():
    baselines = [method for method in METHODS if "brcl" not in method]
    assert max(baselines, key=lambda method: study.beam(method, 0.01).mean()) == "gramcc"


def test_the_3gpp_results_are_those_of_its_config_and_of_data_3gpp(command):
    experiment, _ = published(command, "3gpp")
    assert experiment.data == DataConfig(
        **OmegaConf.to_container(OmegaConf.load(ROOT / "configs/data/3gpp.yaml"))
    )


def test_the_results_on_distances_are_those_of_the_config(command):
    experiment, results = published(command, "distances")
    assert set(results.variant) == set(experiment.contests)


def test_the_results_of_spectrum_are_those_of_its_config_and_its_recipe(command):
    experiment, results = published(command, "spectrum")
    for contest in experiment.contests.values():
        assert contest.entrants["spectrum"].train == SpectrumNetwork.train_keys
    assert set(results.groupby(["variant", "method"]).seed.nunique()) == {3}


@pytest.mark.parametrize("rival", ["simclr", "ae", "untrained"])
def test_on_3gpp_channels_brcl_leads_in_every_seed_as_the_page_says(rival):
    for score in (tr38901.beam, tr38901.users):
        assert all((score("brcl", labels) > score(rival, labels)).all() for labels in (0.01, 1))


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
