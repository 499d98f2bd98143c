"""``method.gain_warmup``: what it does to a step, and which runs have it."""

from dataclasses import replace

import pytest
import torch
from omegaconf import OmegaConf

import brcl
from brcl.descriptors import shape_distance
from brcl.experiments import Experiment
from brcl.experiments.plan import planned_runs
from brcl.losses import gain_share
from brcl.methods import BRCL, METHODS
from brcl.training.recipe import Recipe
from tests.released.examples import as_released
from tests.released.record import stopped
from tests.samples import SMALL_DATA, SMALL_TRAIN, same_weights

SMALL = {"data": SMALL_DATA, "model": {"backbone": "spectrum"}}


class Fixed(BRCL):
    """A subclass that was written before there was a warm-up, and hands on no settings."""

    def __init__(self, encoder, stats):
        super().__init__(encoder, stats)


def test_the_share_is_zero_then_rises_in_a_line():
    shares = [gain_share(progress, 0.25) for progress in (0, 0.1, 0.175, 0.25, 1)]
    assert shares == pytest.approx([0, 0, 0.5, 1, 1])
    assert gain_share(0, 0) == 1


@pytest.mark.parametrize("share", [-0.1, 100, float("nan"), True])
def test_what_is_no_share_is_refused_before_the_run_starts(tmp_path, share):
    with pytest.raises(brcl.BRCLError, match="gain_warmup"):
        brcl.pretrain(tmp_path, settings={"gain_warmup": share}, train=SMALL_TRAIN, **SMALL)
    assert not (tmp_path / "run.json").exists()


def test_it_scales_the_gain_term_of_the_distance_and_the_gain_that_the_network_sees(tmp_path):
    class Watched(BRCL):
        def forward(self, batch):
            gain = self.encoder.transform(batch.csi)[1]
            gain_term = batch.distance(self.stats) - shape_distance(batch.csi)
            log_gain = self.stats.standardize(batch.csi.abs().square().sum((2, 3)).log())
            whole_term = 0.5 * torch.cdist(log_gain, log_gain).square() / 4
            front_end, log_power = self.encoder.transform, batch.csi.abs().square().sum((1, 2, 3))
            whole_gain = (log_power.log() - front_end.gain_mean) * front_end.gain_scale
            return super().forward(batch) | {
                "input": gain.norm() / whole_gain.norm(),
                "distance": gain_term.sum() / whole_term.sum(),
            }

    train = replace(SMALL_TRAIN, steps=10, log_every=1)
    run = brcl.pretrain(tmp_path, Watched, settings={"gain_warmup": 0.5}, train=train, **SMALL)
    expected = pytest.approx([0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1, 1, 1], abs=1e-3)
    assert run.log().input.tolist() == expected
    assert run.log().distance.tolist() == expected


def test_it_changes_nothing_under_a_distance_that_has_no_gain_term(tmp_path):
    keys = {"distance": "shape", "train": SMALL_TRAIN, **SMALL}
    runs = [brcl.pretrain(tmp_path / str(s), settings={"gain_warmup": s}, **keys) for s in (0, 1)]
    assert same_weights(*(run.encoder() for run in runs))


def test_the_contrastive_methods_on_d_br_have_it_and_no_others():
    having = {name for name, kind in METHODS.items() if kind.defaults().get("gain_warmup")}
    assert having == {"brcl", "ae_brcl"}


@pytest.mark.parametrize(("name", "share"), [("study", 0), ("paper", 0), ("3gpp", 0.25)])
def test_the_study_and_the_paper_keep_the_papers_loss(command, name, share):
    shown = OmegaConf.create(command("reproduce", f"experiment={name}", "--cfg", "job").out)
    experiment = Experiment(**OmegaConf.to_container(shown.experiment))
    experiment = replace(experiment, data=SMALL_DATA, seeds=[0])
    methods = [Recipe.of(**run.arguments(experiment)).method for run in planned_runs(experiment)]
    assert {m.settings["gain_warmup"] for m in methods if issubclass(m.target, BRCL)} == {share}


@pytest.mark.filterwarnings("ignore:The run in")
def test_a_subclass_without_the_key_has_it_unless_a_release_began_its_run(tmp_path):
    def trained(out, **settings):
        train = replace(SMALL_TRAIN, steps=16)
        return brcl.pretrain(tmp_path / out, Fixed, settings=settings, train=train, **SMALL)

    without = trained("without", gain_warmup=0).encoder()
    assert not same_weights(trained("with").encoder(), without)
    stopped(lambda: trained("old", gain_warmup=0))
    as_released(tmp_path / "old")
    assert same_weights(trained("old").encoder(), without)


def test_a_new_run_without_it_is_not_taken_for_the_default_one(tmp_path):
    brcl.pretrain(tmp_path, settings={"gain_warmup": 0}, train=SMALL_TRAIN, **SMALL)
    with pytest.raises(brcl.BRCLError, match=r"gain_warmup: 0(\.0)? there, 0\.25 now"):
        brcl.pretrain(tmp_path, train=SMALL_TRAIN, **SMALL)
