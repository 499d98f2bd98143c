"""Watching a run: the log, the progress bar, the loggers and the validation scores."""

import json
import logging
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning_fabric.loggers import Logger, TensorBoardLogger
from torch import Tensor
from tqdm import tqdm

from brcl._core.errors import BRCLError
from brcl._core.files import write_text
from brcl._core.seeding import stream
from brcl._core.settings import flatten
from brcl.beamforming import neighbour_gain_ratio
from brcl.data import Splits
from brcl.data.channel.beams import all_gain_ratios
from brcl.data.channel.selection import Selection
from brcl.models import Encoder
from brcl.models.embedding import embed_rows
from brcl.parts import Part, Slot
from brcl.runs.folder import LOG, open_run, read_log
from brcl.training.config import TrainConfig

logger = logging.getLogger(__name__)

_VALIDATION_SAMPLES = 512


def effective_rank(u: Tensor) -> float:
    """The exponential of the entropy of the singular values of ``u``; near 1 after a collapse."""
    values = torch.linalg.svdvals(u.double())
    return torch.special.entr(values / values.sum().clamp_min(1e-300)).sum().exp().item()


def validation_samples(splits: Splits) -> Selection | None:
    """The held-out samples that are watched, of the most common shape. None if there are none."""
    held_out = max(splits.validation.by_shape(), key=len, default=splits.validation)
    return held_out.drawn(_VALIDATION_SAMPLES, stream("monitor")) if len(held_out) > 1 else None


def validate(encoder: Encoder, splits: Splits, device: torch.device) -> dict[str, float]:
    """``effective_rank``, and the gain ratio of the best beam of each sample's nearest neighbour.

    With no validation samples there is no gain ratio, and the rank is that of training samples.
    Of several shapes, the most common is taken.
    """
    drawn = held_out = validation_samples(splits)
    if drawn is None:
        drawn = max(splits.train.by_shape(), key=len).drawn(_VALIDATION_SAMPLES, stream("monitor"))
    u = embed_rows(
        encoder, encoder.observed(drawn, "monitor"), np.arange(len(drawn)), device, False
    )
    if not u.isfinite().all():
        return {"effective_rank": float("nan")}
    scores = {"effective_rank": effective_rank(u)}
    if held_out is not None:
        ratios = all_gain_ratios(drawn, 1, device)
        transfer = neighbour_gain_ratio(torch.cdist(u, u), ratios)
        scores["validation_gain_ratio"] = transfer.mean().item()
    return scores


def tensorboard(root_dir: Path, start: int, **settings: Any) -> Logger:
    """TensorBoard, in ``OUT/tensorboard``. What it logged after step ``start`` is dropped."""
    usual: dict[str, Any] = {"name": "", "version": "tensorboard", "purge_step": start + 1}
    return TensorBoardLogger(root_dir, **usual | settings)


LOGGERS = Slot("train.logger", {"tensorboard": tensorboard})


def loggers_of(train: TrainConfig) -> list[Part]:
    """The loggers that ``train`` names, not yet built."""
    parts = [] if train.logger is None else [LOGGERS.resolve(train.logger)]
    if train.tensorboard and not any(part.target is tensorboard for part in parts):
        parts.append(LOGGERS.resolve("tensorboard"))
    if any(part.target is tensorboard for part in parts) and find_spec("tensorboard") is None:
        raise BRCLError("Logging to TensorBoard needs it installed: pip install tensorboard")
    return parts


def _built(part: Part, folder: Path, start: int) -> Logger:
    """A logger that requires a folder gets the run's. One that was passed is not copied."""
    built = part.instance or part.call(root_dir=folder, save_dir=folder, start=start)
    if not all(hasattr(built, name) for name in ("log_metrics", "log_hyperparams", "finalize")):
        raise BRCLError(f"train.logger={part.name} must be a logger of Lightning Fabric.")
    return built


def _is_tensorboard(built: Logger) -> bool:
    """By name, since the packages lightning and lightning_fabric each have the class."""
    return any(kind.__name__ == TensorBoardLogger.__name__ for kind in type(built).__mro__)


class Monitor:
    """Writes records to ``log.jsonl``, the terminal and the loggers, from step ``start`` on.

    The loggers also get the run's settings as hyperparameters, under the names of their overrides.
    """

    def __init__(
        self, folder: Path, start: int, train: TrainConfig, progress: bool = False
    ) -> None:
        self.loggers = [_built(part, folder, start) for part in loggers_of(train)]
        self._passed = train.logger
        self._settings = flatten(open_run(folder).config)
        # TensorBoard files the settings under the scores that come with them, so it waits.
        self._waiting = [each for each in self.loggers if _is_tensorboard(each)]
        for each in self.loggers:
            if each not in self._waiting:
                with suppress(NotImplementedError):  # as Fabric's CSVLogger raises
                    each.log_hyperparams(self._settings)
        self.path = folder / LOG
        kept = [record for record in read_log(folder) if record["step"] <= start]
        write_text(self.path, "".join(json.dumps(record) + "\n" for record in kept))
        self.bar = tqdm(
            desc="pretraining",
            initial=start,
            total=train.steps,
            disable=False if progress else None,
            mininterval=0.1 if sys.stderr.isatty() else 10,
        )

    def write(self, step: int, values: dict[str, float]) -> None:
        """Record the state after ``step`` steps."""
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"step": step, **values}) + "\n")
        for each in self.loggers:
            if each in self._waiting and "effective_rank" in values:
                self._waiting.remove(each)
                each.log_hyperparams(self._settings, values, step)  # it logs the values too
            else:
                each.log_metrics(values, step)
        self.bar.set_postfix(loss=f"{values['loss']:.3f}", refresh=False)
        if "effective_rank" in values:
            with tqdm.external_write_mode():
                logger.info(
                    "step %d: %s", step, ", ".join(f"{k} {v:.4g}" for k, v in values.items())
                )

    def close(self) -> None:
        """Finish the bar and flush the loggers."""
        self.bar.close()
        for each in self.loggers:
            each.finalize("finished")
            # Weights & Biases would add the next job of a sweep to this run.
            if each is not self._passed and hasattr(getattr(each, "experiment", None), "finish"):
                each.experiment.finish()  # type: ignore[attr-defined]
