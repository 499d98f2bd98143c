"""A small step with the user's parts, by which a run knows whether they still act as they did.

It notices what the text of a part does not show: a helper, a constant, or a file that it reads.
"""

import random
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from brcl._core.files import fingerprint
from brcl._core.precision import full_precision
from brcl._core.seeding import seeded
from brcl.data import Splits
from brcl.data.channel.selection import Selection
from brcl.descriptors import GainStats
from brcl.parts.hashing import sketch
from brcl.parts.state import own_numbers
from brcl.runs.resuming import Replay
from brcl.training.recipe import Recipe, build_batches, build_method

_SAMPLES, _BATCH = 64, 16


@contextmanager
def _repeatable() -> Iterator[None]:
    """Seed every global generator that a part may draw from, and restore them afterwards."""
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    try:
        with seeded("replay"), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


def _steps(recipe: Recipe, splits: Splits, device: torch.device) -> dict[str, Tensor]:
    """The loss and the gradient of the first and the last step, and what the parts hold."""
    with closing(build_batches(recipe, splits)) as batches:
        stats, observation = GainStats.fit(splits.train.by_shape()[0]), batches.observation
        method = build_method(recipe.method, {}, splits, recipe.model, stats, 0, observation)
        batches.distance.fit(splits.train, None, device)
        observe = observation and observation.state.part
        found: dict[str, Tensor] = {}
        for part in (method, batches.distance.function, observe, *batches.augment.extra_steps):
            for name, values in own_numbers(part):
                found[f"{len(found)} {name}"] = values.clone()
        method.to(device)
        losses = []
        for step in (0, recipe.train.steps - 1):
            losses.append(method(batches.at(step, device))["loss"].sum())
            losses[-1].backward()
            with torch.no_grad():
                method.after_step()
    gradients = [p.grad.flatten() for p in method.parameters() if p.grad is not None]
    return found | {"loss": torch.stack(losses), "gradient": torch.cat(gradients)}


def _replay(recipe: Recipe, splits: Splits, samples: int, device: torch.device) -> Replay:
    parts = splits.train.parts
    rows = np.unique(np.linspace(0, sum(map(len, parts)) - 1, samples).astype(np.int64))
    splits = replace(splits, train=Selection(splits.train.name, parts, rows))
    attempts = []
    for _ in range(2):  # what differs between two attempts, such as a time, says nothing
        with _repeatable(), full_precision(device):
            found = _steps(recipe, splits, device)
        attempts.append({name: sketch(values) for name, values in found.items()})
    first, second = attempts
    cpu = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    return {
        "machine": fingerprint(str(torch.__version__), cpu, str(device)),
        "sketches": {name: values for name, values in first.items() if second.get(name) == values},
    }


def replay(recipe: Recipe, splits: Splits, device: torch.device) -> Replay | None:
    """What the parts give on a few samples, in float32 on the CPU, and alike for every seed.

    Parts that fail on so little get the run's own sizes and ``device``. If they fail there too,
    the result is None, and training itself will report the fault.
    """
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return None  # the step would wait for other processes
    alone = replace(recipe.train, devices=1, num_nodes=1)
    recipe = replace(recipe, seed=0, train=alone, data=replace(recipe.data, cache="none"))
    small = replace(recipe, train=replace(alone, batch_size=_BATCH))
    with suppress(Exception):
        return _replay(small, splits, _SAMPLES, torch.device("cpu"))
    with suppress(Exception):
        return _replay(recipe, splits, len(splits.train), device)
    return None
