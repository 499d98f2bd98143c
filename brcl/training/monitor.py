"""Watching a run: the log, the progress bar, TensorBoard and the validation scores."""

import json
import logging
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from brcl._core.errors import BRCLError
from brcl._core.files import atomic
from brcl._core.seeding import stream
from brcl.beamforming import neighbour_gain_ratio
from brcl.data import Splits
from brcl.data.channel.beams import all_gain_ratios
from brcl.models.embedding import embed_rows
from brcl.runs.folder import LOG, read_log

logger = logging.getLogger(__name__)

_VALIDATION_SAMPLES = 512


def effective_rank(u: Tensor) -> float:
    """The exponential of the entropy of the singular values of ``u``; near 1 after a collapse."""
    values = torch.linalg.svdvals(u.double())
    return torch.special.entr(values / values.sum().clamp_min(1e-300)).sum().exp().item()


def validate(encoder: nn.Module, splits: Splits, device: torch.device) -> dict[str, float]:
    """``effective_rank``, and the gain ratio of the best beam of each sample's nearest neighbour.

    With no validation samples there is no gain ratio, and the rank is that of training samples.
    Of several shapes, the most common is taken.
    """
    held_out = max(splits.validation.by_shape(), key=len, default=splits.validation)
    data = held_out if len(held_out) > 1 else max(splits.train.by_shape(), key=len)
    drawn = data.drawn(_VALIDATION_SAMPLES, stream("monitor"))
    u = embed_rows(encoder, drawn, np.arange(len(drawn)), device, checked=False)
    if not u.isfinite().all():
        return {"effective_rank": float("nan")}
    scores = {"effective_rank": effective_rank(u)}
    if data is held_out:
        ratios = all_gain_ratios(drawn, 1, device)
        transfer = neighbour_gain_ratio(torch.cdist(u, u), ratios)
        scores["validation_gain_ratio"] = transfer.mean().item()
    return scores


def require_tensorboard() -> None:
    """Refuse ``train.tensorboard=true`` where it is not installed."""
    if find_spec("tensorboard") is None:
        raise BRCLError("train.tensorboard=true needs TensorBoard: pip install tensorboard")


class Monitor:
    """Writes records to ``log.jsonl``, the terminal and TensorBoard, from step ``start`` on."""

    def __init__(
        self, folder: Path, start: int, steps: int, tensorboard: bool, progress: bool = False
    ) -> None:
        self.path = folder / LOG
        kept = [record for record in read_log(folder) if record["step"] <= start]
        with atomic(self.path) as scratch:
            scratch.write_text("".join(json.dumps(r) + "\n" for r in kept), encoding="utf-8")
        self.bar = tqdm(
            desc="pretraining",
            initial=start,
            total=steps,
            disable=False if progress else None,
            mininterval=0.1 if sys.stderr.isatty() else 10,
        )
        self.board = None
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self.board = SummaryWriter(str(folder / "tensorboard"), purge_step=start + 1)

    def write(self, step: int, values: dict[str, float]) -> None:
        """Record the state after ``step`` steps."""
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"step": step, **values}) + "\n")
        for name, value in values.items():
            if self.board:
                self.board.add_scalar(name, value, step)
        self.bar.set_postfix(loss=f"{values['loss']:.3f}", refresh=False)
        if "effective_rank" in values:
            with tqdm.external_write_mode():
                logger.info(
                    "step %d: %s", step, ", ".join(f"{k} {v:.4g}" for k, v in values.items())
                )

    def close(self) -> None:
        """Finish the bar and flush TensorBoard."""
        self.bar.close()
        if self.board:
            self.board.close()
