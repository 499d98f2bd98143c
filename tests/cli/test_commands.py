import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data import open_csi
from brcl.experiments.plan import run_name
from brcl.methods import METHODS
from brcl.runs.folder import open_run
from tests.samples import ROOT, SMALL_OVERRIDES, SMALL_SYSTEM, random_csi

TINY = [*SMALL_OVERRIDES, "train.steps=2"]


def test_pretrain_then_probe(command):
    assert not command("pretrain", *TINY, "method=simclr", "augment=symmetric", "out=2026").error
    probed = command("linear_probe", "run=2026")
    assert all(word in probed.out for word in ("simclr", "untrained", "1%", "100%"))
    files = {
        "run.json",
        "log.jsonl",
        "loss.png",
        "checkpoint.pt",
        "encoder.safetensors",
        "beam.png",
    }
    assert files < {path.name for path in Path("2026").iterdir()}
    results = pd.read_csv("2026/results.csv")
    assert results.label_fraction.tolist() == [0.01, 0.05, 0.1, 0.2, 1.0] * 2
    assert "augment=symmetric" in results.variant[0]
    assert [path.name for path in Path().iterdir()] == ["2026"]


def test_evaluate_takes_the_data_of_the_run_with_overrides_on_top(command, small_run):
    overrides = ["data.train=[bundled/munich]", "tasks=[user_selection,future_beam]", "out=scores"]
    overrides += ["label_fractions=[0.5]", "controls=[overlap]", "user_selection.group_sizes=[2]"]
    overrides += [f"user_selection.{key}=1" for key in ("train_pools", "test_pools", "max_steps")]
    done = command("evaluate", f"run={small_run.folder}", *overrides, "future_beam.max_steps=2")
    assert not done.error  # with the default system in place of the run's, the shape would be wrong
    assert {path.stem for path in Path("scores").glob("*.png")} == {"user_selection", "future_beam"}


def test_other_measurements_never_replace_each_other(command, small_run):
    for seed, folder in enumerate("ab"):
        Path(folder).mkdir()
        np.save(f"{folder}/h.npy", 1e-6 * random_csi(9, 4, 2, 8, seed=seed).numpy())
    Path("mine/site").mkdir(parents=True)
    Path("mine/site/b.yaml").write_text("# @package _global_\ndata: {test: [b/h.npy]}")
    common = [f"run={small_run.folder}", "label_fractions=1", "controls=[]", "out=scores"]
    common += ["data.layout=sample,subcarrier,rx,tx"]
    changes = [[], [], ["beam.l2=9"], ["data.test=[a/h.npy]"], ["+site=b", "--config-dir", "mine"]]
    for change in [*changes, ["data=bundled", "data.max_train=99"]]:
        assert not command("linear_probe", *common, *change).error
    results = pd.read_csv("scores/results.csv")
    assert results.test_set.tolist() == ["san_francisco"] * 2 + ["h"] * 2 + ["san_francisco"]
    assert results.variant[1].endswith("beam.l2=9.0")


def test_embed_warns_of_another_unit_and_leaves_no_stale_row_map(command, small_run):
    np.save("h.npy", random_csi(9, 4, 2, 8).numpy())
    Path("u.rows.csv").touch()
    overrides = ["source=h.npy", "layout=sample,subcarrier,rx,tx", "out=u.npy"]
    assert "another unit" in command("embed", f"run={small_run.folder}", *overrides).err
    best = gain_ratios(random_csi(9, 4, 2, 8), dft_codebook(8)).argmax(1)
    rows = pd.read_csv("u.rows.csv")
    assert rows.columns.tolist() == ["row", "best_beam"]
    assert rows.best_beam.tolist() == best.tolist()


def test_runs_that_differ_in_a_sign_get_two_folders():
    assert run_name("brcl", "augment.snr_db=[-5,30]", 0) != run_name(
        "brcl", "augment.snr_db=[5,30]", 0
    )


def test_a_slurm_job_runs_one_process_or_says_what_does_not_fit(command, monkeypatch):
    for name, value in {"SLURM_NTASKS": "8", "SLURM_JOB_NAME": "job"}.items():
        monkeypatch.setenv(name, value)
    assert not command("pretrain", *TINY).error
    assert (
        "ntasks-per-node"
        in command("pretrain", *TINY, "train.devices=2", "train.accelerator=cpu").error
    )


def test_embed_says_which_link_each_row_is(command, small_run):
    system = small_run.data.system
    assert system == SMALL_SYSTEM
    assert not command("embed", f"run={small_run.folder}", "source=bundled/san_francisco").error
    data, u = (
        open_csi("bundled/san_francisco", system=system),
        np.load("san_francisco_embeddings.npy"),
    )
    expected = small_run.encoder()(data[-3:])
    torch.testing.assert_close(torch.from_numpy(u[-3:]), expected, rtol=1e-3, atol=1e-5)
    rows = pd.read_csv("san_francisco_embeddings.rows.csv")
    assert rows.station.tolist() == data.stations.tolist()
    assert {*rows.line_of_sight} == {0, 1} and "x" not in rows


def test_embed_writes_the_positions_of_a_site(command, small_run, small_site):
    assert not command("embed", f"run={small_run.folder}", "source=bundled/site", "out=u.npy").error
    written = pd.read_csv("u.rows.csv")[["x", "y", "z", "line_of_sight"]]
    np.testing.assert_allclose(written, open_csi("bundled/site").labels, rtol=1e-6)


def test_embed_never_overwrites_its_source(command, small_run):
    np.save("h.npy", np.ones((3, 4, 2, 8), np.complex64))
    overrides = ["source=h.npy", "layout=sample,subcarrier,rx,tx", "out=h.npy"]
    assert "is the source itself" in command("embed", f"run={small_run.folder}", *overrides).error


def test_a_multirun_gives_each_run_its_folder(command):
    assert not command("pretrain", "--multirun", *TINY, "variant=a", "seed=0,1", "out=sweep").error
    assert [open_run(f"sweep/brcl-a-seed{seed}").config["seed"] for seed in (0, 1)] == [0, 1]


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("pretrain", "train.stpes=3", "no key train.stpes. Did you mean train.steps?"),
        ("pretrain", "steps=3", "no key steps. Did you mean train.steps?"),
        ("pretrain", "+train.stpes=3", "train.stpes=3: there is no such setting"),
        ("pretrain", "train.steps=0", "train.steps=0: input should be greater"),
        ("pretrain", "train.batch_size=1", "train.batch_size=1"),
        ("pretrain", "method=brlc", "ae_brcl"),
        ("pretrain", "method.tau_z=0", "tau_z must be above 0"),
        ("pretrain", "+method.tau=1", "alpha, lambda_g, k, tau_p, tau_z"),
        ("pretrain", "method._target_=absent.Method", "cannot be imported"),
        ("pretrain", "data.train=[bundled/paris]", "The bundled cities are"),
        ("pretrain", "data.system.tx_rows=5", "do not fill tx_rows=5"),
        ("pretrain", "data=paper", "data.download=true"),
        ("evaluate", "run=nowhere", "nowhere is not a run folder"),
        ("evaluate", "tasks=[beams]", "beam, user_selection, future_beam"),
        ("embed", "device=mps", "Use auto, cpu, cuda or cuda:N"),
        ("embed", "out=u.npy", "Name the CSI to embed"),
        ("reproduce", "only=brlc", "is not in this experiment"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(command, name, override, message):
    quick = ["data.max_train=50", "train.batch_size=8"] if name == "pretrain" else []
    quick += ["run=bundled", "source=bundled/munich"] if override == "device=mps" else []
    assert message in command(name, *quick, override).error
    assert not list(Path().iterdir())


@pytest.mark.parametrize("name", METHODS)
def test_each_yaml_holds_the_defaults_of_its_class(name):
    config = OmegaConf.to_container(OmegaConf.load(ROOT / f"configs/method/{name}.yaml"))
    own = {"name": name, "_target_": f"brcl.methods.{METHODS[name].__name__}"}
    assert config == own | json.loads(json.dumps(METHODS[name].defaults()))


def test_the_paper_experiment_has_the_papers_protocol(command):
    shown = command("reproduce", "experiment=paper", "--cfg", "job").out
    experiment = OmegaConf.create(shown).experiment
    data = experiment.data
    assert (len(set(data.train)), len(set(data.test)), len({*data.train, *data.test})) == (
        56,
        10,
        66,
    )
    assert (data.max_train, data.max_test, data.system.num_tx) == (2_500_000, 550_000, 32)
    assert (len(experiment.seeds), experiment.model.domain) == (5, "antenna")
