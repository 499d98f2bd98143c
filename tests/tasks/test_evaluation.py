import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import brcl
from brcl import BRCLError
from brcl._core.seeding import seeded
from brcl.data import DataConfig, load_splits
from brcl.evaluation.benchmark import Benchmark
from brcl.evaluation.contenders import of_control
from brcl.evaluation.probes import Representations, probe
from brcl.evaluation.results import read_results
from brcl.evaluation.scoring import Scorer
from brcl.tasks import BeamSelection, FutureBeam, UserSelection
from tests.samples import SMALL_DATA, SMALL_EVAL, SMALL_TRAIN, random_csi, same_weights

HEADER = "method,variant,protocol,test_set,task,seed,label_fraction,setting,metric,value,snr_db"


class BeamPowers(nn.Module):
    """Someone else's encoder, with a layer that would change if it ran in training mode."""

    def __init__(self):
        super().__init__()
        self.norm, self.seen = nn.BatchNorm1d(16), 0

    def forward(self, csi):
        self.seen += len(csi)
        power = torch.fft.fft(csi, 16).abs().square().sum((1, 2))
        return self.norm(power / power.amax(1, keepdim=True))


def test_all_tasks_and_default_controls_are_scored(small_run, tmp_path):
    table = brcl.evaluate(small_run, config=SMALL_EVAL, out=tmp_path)
    tasks = table.groupby("method").task.agg(set).to_dict()
    every = {"beam", "user_selection", "future_beam"}
    rules = {"hold_last": {"future_beam"}, "overlap": {"user_selection"}}
    assert tasks == {"brcl": every, "untrained": every, **rules}
    assert len(table[table.method == "brcl"]) == 2 * (1 + 2 * 4 + 5)
    assert table.value.between(-1, 1 + 1e-6).all()
    assert (tmp_path / "results.csv").read_text().splitlines()[0] == HEADER
    pd.testing.assert_frame_equal(read_results(tmp_path), table, rtol=1e-4)
    pd.testing.assert_frame_equal(brcl.evaluate(small_run, config=SMALL_EVAL), table)


def test_good_features_score_well_on_every_task():
    config = replace(
        SMALL_EVAL,
        label_fractions=[1],
        controls=[],
        beam=BeamSelection(),
        user_selection=UserSelection((2, 4), train_pools=20, test_pools=5, max_steps=500),
        future_beam=FutureBeam(max_steps=100),
    )
    scores = brcl.evaluate(BeamPowers(), SMALL_DATA, config).groupby("metric").value.mean()
    assert scores["gain_ratio"] > 0.95
    assert scores["rate_ratio"] > 0.9
    assert scores["spearman"] > 0.8
    assert scores["auc"] > 0.8


@pytest.mark.parametrize("finetune", [False, True])
def test_an_encoder_is_bit_identical_after_every_task(finetune):
    encoder = BeamPowers().train()
    before = copy.deepcopy(encoder)
    table = brcl.evaluate(encoder, SMALL_DATA, replace(SMALL_EVAL, finetune=finetune, controls=[]))
    assert set(table.protocol) == {"fine-tuned" if finetune else "frozen"}
    assert same_weights(encoder, before)
    assert encoder.training
    assert encoder.norm.training


def test_each_representation_is_computed_once():
    encoder = BeamPowers()
    brcl.evaluate(encoder, SMALL_DATA, replace(SMALL_EVAL, controls=[]))
    assert encoder.seen == 400 + 400 + 4 * (40 + 20)


def test_the_supervised_control_learns_from_the_labels():
    def score(steps):
        joint = replace(SMALL_EVAL.joint, max_steps=steps, batch_size=32)
        config = replace(SMALL_EVAL, tasks=["beam"], label_fractions=[1], joint=joint)
        scorer = Scorer(load_splits(SMALL_DATA), config, 0)
        return scorer.score(of_control(scorer, "supervised"))

    assert score(1).value[0] < 0.5 < 0.85 < score(60).value[0]


def test_fine_tuning_trains_a_copy_of_the_encoder():
    with seeded("encoder"):
        encoder = nn.Sequential(BeamPowers(), nn.Linear(16, 1))  # too narrow until it is trained
    joint = replace(SMALL_EVAL.joint, max_steps=100, finetune_learning_rate=0.03, learning_rate=0.1)
    config = replace(SMALL_EVAL, tasks="beam", label_fractions=1, controls=[], joint=joint)
    frozen, tuned = (
        brcl.evaluate(encoder, SMALL_DATA, replace(config, finetune=f)).value[0]
        for f in (False, True)
    )
    assert tuned > frozen + 0.03


def test_nothing_that_is_learnt_depends_on_the_test_city(tmp_path):
    runs, benchmarks = [], []
    for city in ("florence", "san_francisco"):
        data = replace(SMALL_DATA, train=["bundled/munich"], test=[f"bundled/{city}"])
        runs.append(brcl.pretrain(tmp_path / city, data=data, train=SMALL_TRAIN))
        benchmarks.append(Benchmark(load_splits(data), SMALL_EVAL, 0))
    assert same_weights(runs[0].encoder(), runs[1].encoder())
    assert same_weights(benchmarks[0].stats, benchmarks[1].stats)
    for task in benchmarks[0].tasks:
        first, second = (
            probe(task, Representations(runs[0].encoder(), b.device), b.labelled(task, 0.5), 0)
            for b in benchmarks
        )
        assert same_weights(first.head, second.head)
        assert same_weights(first.standardize, second.standardize)
    train, tests = benchmarks[0].examples(SMALL_EVAL.user_selection)
    test = tests["florence"].labels
    assert torch.equal(test["good"], test["rate"] >= train.labels["rate"].quantile(0.75, dim=0))


def test_smaller_label_sets_lie_within_larger_ones():
    benchmark = Benchmark(load_splits(SMALL_DATA), SMALL_EVAL, 0)
    few, more = (benchmark.labelled(SMALL_EVAL.beam, share).members for share in (0.05, 0.2))
    assert (len(few), len(more)) == (20, 80)
    assert torch.isin(few, more).all()


def test_a_city_seen_in_pretraining_is_no_test_set(small_run):
    data = replace(SMALL_DATA, train=["bundled/etoile"], test=["bundled/munich"])
    for system in (data.system, replace(data.system, max_paths=3)):
        with pytest.raises(BRCLError, match="was pretrained on munich"):
            brcl.evaluate(small_run, replace(data, system=system), SMALL_EVAL)
    with pytest.warns(UserWarning, match="has seen some of them"):
        brcl.evaluate(small_run, replace(data, test=[]), replace(SMALL_EVAL, tasks="beam"))


def test_several_test_sets_are_scored_apart_and_together():
    cities = ["bundled/florence", "bundled/san_francisco"]
    data = replace(SMALL_DATA, train=["bundled/munich"], test=cities, max_test=800)
    table = brcl.evaluate(BeamPowers(), data, replace(SMALL_EVAL, controls=[], label_fractions=1))
    beam = table[table.task == "beam"].set_index("test_set").value
    sizes = [len(test) for test in load_splits(data).test]
    assert beam["all"] == pytest.approx(
        np.average(beam[["florence", "san_francisco"]], weights=sizes)
    )


def test_a_later_evaluation_replaces_its_rows_and_keeps_the_rest(tmp_path):
    def run(**changes):
        config = replace(SMALL_EVAL, controls=[], **changes)
        return brcl.evaluate(BeamPowers(), SMALL_DATA, config, out=tmp_path, name="NA")

    first, again = run(), run(tasks="beam", beam=BeamSelection(l2=1e4))
    stored = read_results(tmp_path)
    assert len(stored) == len(first)
    assert stored[stored.task == "beam"].value.tolist() == pytest.approx(again.value.tolist(), 1e-5)
    assert again.value[1] != first.value[1]


def test_a_results_file_of_someone_else_is_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("a,b\n1,2\n")
    with pytest.raises(BRCLError, match="has the columns a, b"):
        brcl.evaluate(BeamPowers(), SMALL_DATA, SMALL_EVAL, out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "a,b\n1,2\n"


@pytest.mark.parametrize("shape", [(1, 1, 8), (4, 2, 1)], ids=["narrowband", "one tx"])
def test_array_data_runs_every_task_but_says_why_it_cannot_move(tmp_path, shape):
    np.save(tmp_path / "h.npy", random_csi(100, *shape).numpy())
    data = DataConfig(train=[tmp_path / "h.npy"], layout="sample,subcarrier,rx,tx")
    run = brcl.pretrain(tmp_path / "run", data=data, train=SMALL_TRAIN)
    with pytest.warns(UserWarning, match="Doppler shift of each path"):
        assert set(brcl.evaluate(run, config=SMALL_EVAL).task) == {"beam", "user_selection"}
    with pytest.raises(BRCLError, match="without paths"):
        brcl.evaluate(run, config=replace(SMALL_EVAL, tasks=["beam", "future_beam"]))


def test_an_encoder_must_return_real_vectors():
    with pytest.raises(BRCLError, match="pools or flattens"):
        brcl.evaluate(nn.Identity(), SMALL_DATA, SMALL_EVAL)


@pytest.mark.cuda
@pytest.mark.parametrize("finetune", [False, True])
def test_cuda_scores_what_the_cpu_does(small_run, finetune):
    configs = (replace(SMALL_EVAL, device=d, finetune=finetune) for d in ("cpu", "cuda"))
    on_cpu, on_cuda = (brcl.evaluate(small_run, config=config) for config in configs)
    assert (on_cpu.value - on_cuda.value).abs().mean() < 0.05


def test_scores_do_not_depend_on_the_callers_modes_of_torch():
    config = replace(SMALL_EVAL, label_fractions=[1], controls=[])
    expected = brcl.evaluate("bundled/any_array", SMALL_DATA, config)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            found = brcl.evaluate("bundled/any_array", SMALL_DATA, config)
    finally:
        torch.set_default_dtype(torch.float32)
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("fractions", [(0.1, 1), (1, 0.1)])
def test_a_large_set_gets_the_same_scores_one_task_at_a_time(monkeypatch, fractions):
    config = replace(SMALL_EVAL, controls=[], label_fractions=fractions)
    usual = brcl.evaluate(BeamPowers(), SMALL_DATA, config)
    for name in ("benchmark.LARGE", "probes.LARGE", "probes._AT_ONCE"):
        monkeypatch.setattr(f"brcl.evaluation.{name}", 100)
    assert brcl.evaluate(BeamPowers(), SMALL_DATA, config).equals(usual)
