"""``evaluate``: any encoder on any tasks, with its controls."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn

from brcl._core.devices import describe_device
from brcl._core.errors import BRCLError, warn
from brcl._core.files import folder_from
from brcl._core.precision import default_torch_mode
from brcl._core.tables import write_table
from brcl.data import DataConfig, Splits, load_splits
from brcl.data.observations.observation import Observation
from brcl.data.sources import AnySource
from brcl.data.splits import as_config, pin_sources
from brcl.evaluation.config import EvalConfig, trust_of
from brcl.evaluation.contenders import Beside, Contender, named_controls, of_control, of_encoder
from brcl.evaluation.kept import KeptTables
from brcl.evaluation.results import merge, read_results, save_results
from brcl.evaluation.scoring import Scorer
from brcl.models import Encoder
from brcl.models.embedding import check_fit
from brcl.parts import PartSpec, Trust
from brcl.runs.folder import Run, open_run
from brcl.tasks.future_beam import ROUTE

logger = logging.getLogger(__name__)


def _held_out_alike(split: dict[str, Any], splits: Splits, seed: int) -> bool:
    """Whether a run of ``Run.history`` has left out the samples that ``splits`` tests on."""
    return (
        splits.config.test_fraction <= split["held_out"]
        and split["seed"] == seed
        and split["digests"] == [store.manifest["digest"] for store in splits.train_stores]
    )


def splits_for(
    run: Run, data: DataConfig, seed: int, load: Callable[[DataConfig, int], Splits] = load_splits
) -> Splits:
    """The splits of ``data``, after checking that pretraining has not seen their test samples."""
    data = pin_sources(data)
    if not data.test_sources:  # only the run's own seed holds out what it has not seen
        seed = run.config["seed"]
    splits = load(data, seed)
    seen = run.seen()
    for store in splits.test_stores:
        if seen.intersection(store.data_hashes()):
            raise BRCLError(
                f"{run.folder} was pretrained on {store.data.name}, so that is no unseen test "
                "set. Name another data.test, or leave that key out and use split=validation."
            )
    hashes = {each for store in splits.train_stores for each in store.data_hashes()}
    for i, split in enumerate([] if data.test_sources else run.history):
        if hashes.intersection(split["hashes"]) and not _held_out_alike(split, splits, seed):
            who = f"the init of {run.folder}" if i else run.folder
            warn(
                f"The held-out samples are not those that {who} left out, so its pretraining has "
                "seen some of them, without labels. Name a data.test for a clean test."
            )
    return splits


def check_fits(encoder: Encoder, splits: Splits, observation: Observation | None) -> None:
    """Refuse splits that the encoder cannot read, and warn of data in another unit."""
    for samples in (splits.train, *splits.test):
        check_fit(encoder, observation.of(samples) if observation else samples)


def open_for_scoring(
    run: Run, data: DataConfig, config: EvalConfig, seed: int, trust: Trust = None
) -> tuple[Encoder, Splits]:
    """The encoder of a run, and the splits on which it can be scored."""
    encoder, splits = run.encoder([trust, trust_of(config)]), splits_for(run, data, seed)
    check_fits(encoder, splits, encoder.observation)
    return encoder, splits


@contextmanager
def _returned_to_its_device(encoder: nn.Module) -> Iterator[None]:
    devices = {value.device for value in (*encoder.parameters(), *encoder.buffers())}
    try:
        yield
    finally:
        if len(devices) == 1:
            encoder.to(devices.pop())


def _observation(encoder: nn.Module, observe: PartSpec, splits: Splits) -> Observation | None:
    trained_on = encoder.observation if isinstance(encoder, Encoder) else None
    if observe is None:
        return trained_on
    if trained_on:
        raise BRCLError(
            f"This encoder was trained on observe={trained_on.part.name}. Leave observe out."
        )
    return Observation.fitted(observe, splits.train)


def _variant_of_controls(variant: str, beside: Beside) -> str:
    """The ``variant`` of the controls' rows.

    It names the network and the observation, so that runs which differ in those can share a
    ``results.csv`` without replacing each other's controls.
    """
    words, architecture, observation = [variant], beside.architecture, beside.observation
    if architecture != Beside.architecture and f"backbone={architecture}" not in variant:
        words.append(architecture)
    if observation and observation.part.name not in variant:
        words.append(f"observe={observation.part.name}")
    return " ".join(filter(None, words))


@default_torch_mode()
def evaluate(
    encoder: nn.Module | Run | str | Path,
    data: DataConfig | AnySource | None = None,
    config: EvalConfig | None = None,
    *,
    out: str | Path | None = None,
    seed: int | None = None,
    name: str | None = None,
    variant: str | None = None,
    trust: Trust = None,
    observe: PartSpec = None,
) -> pd.DataFrame:
    """Score an encoder and the controls, as in the paper's section V-B.

    For each task and label fraction, a head learns from the representations of the labelled
    training samples, and is scored on the test sets. The encoder is left as it was. Scores are
    kept in the run's ``scores.json``, or else in ``out``, so asking again costs only what is new.

    Args:
        encoder: a run, its folder, a shipped name, or any module that maps complex CSI
            ``(N, subcarriers, rx, tx)`` to real vectors ``(N, dim)``.
        data: settings, or one source. By default the run's, or else the bundled cities.
        config: by default all tasks, frozen, at the five label fractions.
        out: a folder whose ``results.csv`` takes the rows, as they arrive. Under geometric
            motion it also gets ``route.csv``, for :func:`brcl.plots.plot_route`.
        seed: draws users, labels, sets, trajectories and heads; by default the run's, or 0.
        name: the ``method`` column; by default the run's method, or the module's class.
        variant: the ``variant`` column; by default the run's. Rows in ``out`` that agree in all
            columns but the value are replaced, so name here whatever else you change.
        trust: the modules or classes that the run needs, beyond those that ``config`` names.
        observe: for a module of your own, what it and the controls read. A run has its own.

    Returns:
        The rows of ``results.csv`` that this call asked for.
    """
    config, folder = config or EvalConfig(), None if out is None else folder_from(out)
    if folder:
        read_results(folder)  # a file that is not ours is refused before any work
    if isinstance(encoder, nn.Module):
        seed, name, variant = seed or 0, name or type(encoder).__name__, variant or ""
        splits, kept = load_splits(as_config(data), seed), KeptTables(out=folder)
        observation = _observation(encoder, observe, splits)
        if isinstance(encoder, Encoder):
            check_fits(encoder, splits, observation)
    elif isinstance(encoder, Run | str | Path):
        run = encoder if isinstance(encoder, Run) else open_run(encoder)
        seed = run.config["seed"] if seed is None else seed
        name = name or run.config["method"]["name"]
        variant = run.config["variant"] if variant is None else variant
        data = run.data if data is None else as_config(data)
        encoder, splits = open_for_scoring(run, data, config, seed, trust)
        observation, kept = _observation(encoder, observe, splits), KeptTables([run.folder], folder)
    else:
        raise BRCLError(
            f"The encoder must be a torch.nn.Module or a run folder, not {type(encoder).__name__}."
        )

    scorer, beside, tables = Scorer(splits, config, seed), Beside.of(encoder, observation), []
    controls = named_controls(scorer, observation is not None, taken=[name])
    logger.info("Device: %s", describe_device(scorer.device))

    def add(contender: Contender, variant: str) -> None:
        tables.append(scorer.score(contender, kept, variant))
        if folder:
            save_results(folder, tables[-1])
            if len(route := scorer.route_table()):
                write_table(folder / ROUTE, route)

    with _returned_to_its_device(encoder):
        add(of_encoder(scorer, encoder, name, observation), variant)
    for label, spec in controls.items():
        add(of_control(scorer, spec, beside, label), _variant_of_controls(variant, beside))
    return merge(*tables)
