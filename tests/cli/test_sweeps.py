"""The jobs of a sweep: their folders, their loggers, and what they return to Hydra."""

from dataclasses import replace
from pathlib import Path

import pytest
from hydra.experimental.callback import Callback
from lightning_fabric.loggers import CSVLogger

import brcl
from brcl.runs.folder import open_run, run_name
from tests.samples import SMALL_DATA, SMALL_OVERRIDES, SMALL_TRAIN

TINY = [*SMALL_OVERRIDES, "train.steps=2", "out=sweep", "model.dim=8"]


@pytest.fixture(autouse=True)
def no_loss_figure(monkeypatch):
    monkeypatch.setattr("brcl.cli.pretrain.save_figure", lambda figure, path: None)


def names():
    return sorted(path.name for path in Path("sweep").iterdir())


class Returned(Callback):
    values = []  # noqa: RUF012

    def on_job_end(self, config, job_return, **_):
        self.values.append(job_return.return_value)


def test_one_variant_still_gives_each_precision_its_run_and_hydra_its_score(command, monkeypatch):
    monkeypatch.setattr(Returned, "values", [])
    keys = [
        "train.precision=32-true,bf16-mixed",
        f"+hydra.callbacks.a._target_={__name__}.Returned",
    ]
    assert not command("pretrain", "-m", *TINY, *keys, "variant=mine").error
    runs = [open_run(f"sweep/{name}") for name in names()]
    assert [run.config["train"]["precision"] for run in runs] == ["32-true", "bf16-mixed"]
    scores = [run.log().validation_gain_ratio.iloc[-1] for run in runs]
    assert Returned.values == scores


def test_long_names_keep_the_swept_values_and_an_earlier_folder_is_found(command):
    swept = ["train.warmup=0.1,0.2", "method.k=choice(8)"]
    assert not command("pretrain", "-m", *TINY, *swept).error
    assert [name.rpartition("_")[0] for name in names()] == [
        f"brcl-method.k_8_train.warmup_{warmup}" for warmup in (0.1, 0.2)
    ]
    first = open_run(f"sweep/{names()[0]}")
    first.folder.rename(Path("sweep", run_name("brcl", first.config["variant"], 0)))  # as released
    before = names()
    assert not command("pretrain", "-m", *TINY, *swept).error
    assert not command("pretrain", "-m", *TINY, "train.warmup=0.2", "method.k=8").error
    assert names() == before


@pytest.mark.parametrize(
    ("name", "sweep"),
    [
        ("evaluate", "run=glob(sweep/*)"),
        ("pretrain", "method=glob(x*)"),
        ("pretrain", "seed=range(0)"),
    ],
)
def test_a_sweep_without_a_job_is_refused(command, name, sweep):
    assert command(name, "--multirun", sweep).error.startswith("error: ")


def test_a_pattern_sweeps_over_the_folders_that_it_matches(command, monkeypatch):
    seen = []
    monkeypatch.setattr("brcl.cli.evaluate.execute", lambda options: seen.append(options.run))
    for name in ("a=1,b", "c", "other"):
        Path("sweep", name).mkdir(parents=True)
    assert not command("evaluate", "-m", "run=glob(sweep/[ac]*)").error
    assert list(map(Path, seen)) == [Path("sweep/a=1,b"), Path("sweep/c")]


def test_a_finished_run_is_not_passed_off_as_a_longer_one_or_another_precision(small_run):
    def again(**changes):
        brcl.pretrain(small_run.folder, data=SMALL_DATA, train=replace(SMALL_TRAIN, **changes))

    with pytest.raises(brcl.BRCLError, match="init="):
        again(steps=8)
    with pytest.raises(brcl.BRCLError, match=r"train\.precision"):
        again(precision="16-mixed")


class Service:
    """A logger with one run at a time, as that of Weights & Biases."""

    events = []  # noqa: RUF012

    def __init__(self):
        self.experiment = self

    def log_hyperparams(self, settings):
        self.events.append((settings["method.alpha"], settings["train.steps"]))

    def log_metrics(self, metrics, step):
        self.events.append(step)

    def finalize(self, status):
        pass

    def finish(self):
        self.events.append("finish")


def test_each_job_gives_its_logger_its_settings_and_ends_its_run(command, monkeypatch):
    monkeypatch.setattr(Service, "events", [])
    logger = f"train.logger={__name__}.Service"
    assert not command("pretrain", "-m", *TINY, "method.alpha=0.2,0.4", logger).error
    assert Service.events == [(0.2, 2), 2, "finish", (0.4, 2), 2, "finish"]


def test_tensorboard_files_the_settings_under_the_scores_and_csv_does_without(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.plugins.hparams import metadata

    train = replace(SMALL_TRAIN, tensorboard=True, logger=CSVLogger, log_every=1)
    brcl.pretrain(tmp_path, settings={"alpha": 0.25}, data=SMALL_DATA, train=train)
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    content = board.PluginTagToContent("hparams")
    start = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    assert start.hparams["method.alpha"].number_value == 0.25
    scores = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).metric_infos
    assert "validation_gain_ratio" in [score.name.tag for score in scores]
    assert [event.step for event in board.Scalars("loss")] == [1, 2, 3, 4]
    assert len(list(tmp_path.rglob("metrics.csv"))) == 1
