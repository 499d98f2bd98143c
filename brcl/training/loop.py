"""The optimisation itself: one method, on one or many processes."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from lightning_fabric import Fabric
from torch import Tensor, nn

from brcl._core.errors import BRCLError
from brcl._core.precision import AUTOCAST_TYPES, describe_precision
from brcl._core.schedule import rate_factor
from brcl._core.seeding import seeded
from brcl.data import Splits
from brcl.losses import gain_share
from brcl.methods import Method
from brcl.models import FrontEnd
from brcl.runs.checkpoint import save_checkpoint
from brcl.training.batches import Batches
from brcl.training.config import TrainConfig
from brcl.training.monitor import Monitor, validate
from brcl.training.networks import Networks
from brcl.training.overflow import PATIENCE, OverflowGuard
from brcl.training.signals import Interrupted, deferred_signals

logger = logging.getLogger(__name__)


def make_optimizer(module: nn.Module, config: TrainConfig) -> torch.optim.AdamW:
    """AdamW, with no decay on biases and normalisation weights."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    groups = [
        {"params": [p for p in parameters if p.ndim > 1], "weight_decay": config.weight_decay},
        {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
    ]
    fused = all(p.is_floating_point() and not p.is_meta for p in parameters)
    return torch.optim.AdamW(groups, config.learning_rate, fused=fused)


@contextmanager
def _gain_at(share: float, method: Method) -> Iterator[None]:
    """Let each encoder of ``method``, such as a teacher, see only this share of the gain."""
    if share == 1:
        yield
        return
    front_ends = [module for module in method.modules() if isinstance(module, FrontEnd)]
    for front_end in front_ends:
        front_end.gain_share = share
    try:
        yield
    finally:
        for front_end in front_ends:
            del front_end.gain_share


class Trainer:
    """A method with its optimiser and batches, set up on a launched Fabric."""

    def __init__(
        self, fabric: Fabric, method: Method, batches: Batches, config: TrainConfig
    ) -> None:
        self.fabric, self.method, self.batches, self.config = fabric, method, batches, config
        self.precision = fabric.strategy.precision.precision
        dtype = AUTOCAST_TYPES[self.precision]
        self.networks = Networks(method, fabric.device, dtype, config.compile, config.chunk_size)
        self.model = fabric.setup_module(method)
        optimizer = make_optimizer(method, config)
        self.optimizer: Any = fabric.setup_optimizers(optimizer)
        self.parts: dict[str, Any] = {"method": method, "optimizer": optimizer}
        if scaler := getattr(fabric.strategy.precision, "scaler", None):
            self.parts["scaler"] = scaler
        self.guard = OverflowGuard(method, fabric.device) if scaler else None

    def learning_rate(self, step: int) -> float:
        """The rate at ``step``, counted from 0."""
        return self.config.learning_rate * rate_factor(step, self.config.steps, self.config.warmup)

    def step(self, step: int) -> dict[str, Tensor]:
        """One optimiser step. It returns the loss terms without waiting for the device."""
        rank = self.fabric.global_rank
        for group in self.optimizer.param_groups:
            group["lr"] = self.learning_rate(step)
        if self.guard:
            self.guard.before_step()
        self.optimizer.zero_grad()
        warmup = self.method.gain_warmup if self.batches.distance.weighs_gain else 0.0
        share = gain_share(step / self.config.steps, warmup)
        with self.networks.in_use(), _gain_at(share, self.method):
            with seeded(self.batches.seed, "layers", step, rank):  # for dropout in outside methods
                batch = self.batches.at(step, self.fabric.device, rank)
                batch.gain_share = share
                terms = self._as_tensors(self.model(batch))
            self.fabric.backward(terms["loss"])
        self.optimizer.step()
        if self.guard:
            self.guard.after_step(terms["loss"].detach())
        with torch.no_grad(), seeded(self.batches.seed, "after step", step):
            self.method.after_step()
        return {name: value.detach() for name, value in terms.items()}

    def _as_tensors(self, terms: Any) -> dict[str, Tensor]:
        """What the method has returned, checked, and with its plain numbers on the device."""
        name = type(self.method).__name__
        loss = terms.get("loss") if isinstance(terms, dict) else None
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
            raise BRCLError(
                f'{name}.forward must return a dictionary with a scalar "loss" that has a gradient.'
            )
        tensors = {}
        for key, value in terms.items():
            if not isinstance(value, Tensor | Real):
                raise BRCLError(
                    f'{name}.forward returns "{key}" as a {type(value).__name__}. Only tensors and '
                    "plain numbers can be logged."
                )
            tensors[key] = value if isinstance(value, Tensor) else loss.new_full((), float(value))
        return tensors

    def _over_processes(self, value: Tensor | float, operation: str) -> float:
        value = torch.as_tensor(value, dtype=torch.float32, device=self.fabric.device)
        return float(self.fabric.strategy.all_reduce(value, reduce_op=operation))

    def _means(self, pending: list[dict[str, Tensor]]) -> dict[str, float]:
        """Each term over the steps since the last log, less those that the scaler skipped."""
        means = {}
        for name in dict.fromkeys(name for terms in pending for name in terms):
            values = torch.stack([terms[name].float() for terms in pending if name in terms])
            if self.guard:
                mean = values.where(values.isfinite(), math.nan).nanmean()
            else:
                mean = values.mean()
            means[name] = self._over_processes(mean, "mean")
        return means

    def _check_finite(
        self, loss: float, step: int, start: int, folder: Path, weights_too: bool
    ) -> None:
        healthy = math.isfinite(loss)
        if self.guard:  # a run too short to show a lasting NaN must still have had one good step
            last = step == self.config.steps and start == 0
            patience = min(PATIENCE, step) if last else PATIENCE
            healthy = self._over_processes(self.guard.streak, "max") < patience
        if healthy and weights_too:
            healthy = bool(
                torch.stack([p.isfinite().all() for p in self.method.parameters()]).all()
            )
        if not healthy:
            raise BRCLError(
                f"The loss or the weights turned NaN or infinite by step {step}, so the run has "
                f"stopped; any earlier checkpoint is kept. Go on from it with out={folder} and "
                "another train.precision, such as 32-true, or start a new run with a lower "
                "train.learning_rate."
            )

    def fit(self, folder: Path, splits: Splits, start: int, progress: bool = False) -> None:
        """Train from step ``start`` to the last, with logs and checkpoints in ``folder``."""
        config, fabric = self.config, self.fabric
        with ExitStack() as stack:
            signals = stack.enter_context(deferred_signals())
            stack.enter_context(closing(self.batches))
            monitor = None
            if fabric.is_global_zero:
                logger.info("Precision: %s", describe_precision(self.precision, fabric.device))
                monitor = Monitor(folder, start, config, progress)
                stack.enter_context(closing(monitor))
            pending: list[dict[str, Tensor]] = []
            clock = time.perf_counter()
            for done in range(start + 1, config.steps + 1):
                pending.append(self.step(done - 1))
                if monitor:
                    monitor.bar.update()
                last = done == config.steps
                logs = last or done % config.log_every == 0
                validates = last or done % config.validate_every == 0
                saves = last or done % config.checkpoint_every == 0
                # Several processes must stop together, so they heed a signal only when they log.
                if not (logs or validates or saves or (signals and fabric.world_size == 1)):
                    continue
                stop = int(self._over_processes(max(signals, default=0), "max"))
                values = self._means(pending)
                values["learning_rate"] = self.learning_rate(done - 1)
                elapsed = time.perf_counter() - clock
                values["samples_per_s"] = len(pending) * self.batches.size / elapsed
                self._check_finite(values["loss"], done, start, folder, saves or bool(stop))
                if monitor:
                    if validates:
                        values |= validate(self.method.encoder, splits, fabric.device)
                    monitor.write(done, values)
                    if saves or stop:
                        save_checkpoint(folder, done, self.parts)
                if stop:
                    fabric.barrier()
                    raise Interrupted(
                        f"Stopped at step {done} of {config.steps}, with a checkpoint in {folder}. "
                        "The same command goes on from there.",
                        stop,
                    )
                pending, clock = [], time.perf_counter()
