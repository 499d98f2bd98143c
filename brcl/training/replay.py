"""A small step with the user's parts, by which a run knows whether they still act as they did.

It notices what the text of a part does not show: a helper, a constant, or a file that it reads.
"""

import copy
import random
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from brcl._core.files import fingerprint
from brcl._core.precision import full_precision
from brcl._core.seeding import seeded
from brcl.data import Splits
from brcl.data.channel.selection import Selection
from brcl.descriptors import GainStats
from brcl.methods.distances import Distance
from brcl.parts import Part
from brcl.parts.hashing import sketch
from brcl.parts.state import own_numbers
from brcl.runs.resuming import Replay
from brcl.training.batches import Batches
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


def _steps(
    recipe: Recipe, splits: Splits, fitted: Batches, device: torch.device
) -> dict[str, Tensor]:
    """The loss and the gradient of the first and the last step, and what the parts hold."""
    distance = fitted.distance
    if not _learns(recipe.distance):  # a built-in one is not under test, and may be slow to fit
        distance = Distance(recipe.distance if "." in recipe.distance.name else "beam_response")
    distance, observation = copy.deepcopy((distance, fitted.observation))
    if isinstance(distance.function, nn.Module):
        distance.function.to(device)
    size, augment = recipe.train.batch_size, recipe.new_augment()
    batches = Batches(
        splits, recipe.data, augment, size, 0, 1, recipe.any_shape, distance, observation
    )
    stats = GainStats.fit(splits.train.by_shape()[0])
    method = build_method(recipe.method, {}, splits, recipe.model, stats, 0, observation)
    found: dict[str, Tensor] = {}
    observe = observation and observation.state.part
    for i, part in enumerate([method, distance.function, observe, *augment.extra_steps]):
        found |= {f"{i} {name}": values.clone() for name, values in own_numbers(part)}
    method.to(device)
    losses = []
    with closing(batches):
        for step in (0, recipe.train.steps - 1):
            losses.append(method(batches.at(step, device))["loss"].sum())
            losses[-1].backward()
            with torch.no_grad():
                method.after_step()
    gradients = [p.grad.flatten() for p in method.parameters() if p.grad is not None]
    return found | {"loss": torch.stack(losses), "gradient": torch.cat(gradients)}


def _learns(part: Part | None) -> bool:
    """Whether it is the user's, and is fitted to the training samples."""
    return part is not None and "." in part.name and hasattr(part.target, "fit")


def _replay(
    recipe: Recipe, splits: Splits, fits: list[Batches], samples: int, device: torch.device
) -> Replay:
    parts = splits.train.parts
    rows = np.unique(np.linspace(0, sum(map(len, parts)) - 1, samples).astype(np.int64))
    splits = replace(splits, train=Selection(splits.train.name, parts, rows))
    attempts = []
    for fitted in fits:
        with _repeatable(), full_precision(device):
            found = _steps(recipe, splits, fitted, device)
        attempts.append({name: sketch(values) for name, values in found.items()})
    first, second = attempts  # what differs between the two, such as a time, says nothing
    cpu = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    return {
        "machine": fingerprint(str(torch.__version__), cpu, str(device)),
        "fitted_with_seed": recipe.seed
        if any(map(_learns, (recipe.distance, recipe.observe)))
        else None,
        "sketches": {name: values for name, values in first.items() if second.get(name) == values},
    }


def _fitted_anew(recipe: Recipe, splits: Splits, device: torch.device) -> Batches:
    batches = build_batches(replace(recipe, train=replace(recipe.train, batch_size=2)), splits)
    if _learns(recipe.distance):
        batches.distance.fit(splits.train, None, device)
    return batches


def replay(
    recipe: Recipe, splits: Splits, device: torch.device, fitted: Batches | None = None
) -> Replay | None:
    """What the parts give on a few samples, in float32 on the CPU.

    Parts that fail on so little get the run's own sizes and ``device``. If they fail there too,
    the result is None, and training itself will report the fault.

    Args:
        recipe, splits, device: those of the run.
        fitted: holds the distance and the observation, as they are after their ``fit``. With None
            they are fitted anew, always to the run's own training samples.
    """
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return None  # the step would wait for other processes
    alone = replace(recipe.train, devices=1, num_nodes=1)
    recipe = replace(recipe, train=alone, data=replace(recipe.data, cache="none"))
    fits = [fitted or _fitted_anew(recipe, splits, device)]
    fits.append(fitted or _fitted_anew(recipe, splits, device))  # a part may start at random
    small = replace(recipe, train=replace(alone, batch_size=_BATCH))
    with suppress(Exception):
        return _replay(small, splits, fits, _SAMPLES, torch.device("cpu"))
    with suppress(Exception):
        return _replay(recipe, splits, fits, len(splits.train), device)
    return None


def cannot_replay_from(recipe: Recipe, checkpoint: dict[str, Any]) -> bool:
    """A distance that has learnt goes on from the checkpoint, where it may have changed since."""
    return bool(checkpoint) and _learns(recipe.distance)
