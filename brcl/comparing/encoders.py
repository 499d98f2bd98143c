"""The key ``encoders``: networks that are no runs, each scored as a full row."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import nn

from brcl._core.errors import BRCLError, warn
from brcl._core.seeding import seeded
from brcl.comparing.candidates import Candidate, conditions_of
from brcl.comparing.rows import TableEntry
from brcl.data import Splits
from brcl.data.observations.observation import Observation
from brcl.evaluation.evaluate import check_fits
from brcl.models import Encoder
from brcl.parts import PartSpec, Slot, Trust
from brcl.parts.hashing import object_hash
from brcl.parts.part import TARGET, split_name
from brcl.runs.differences import flat_tree
from brcl.runs.folder import history_of, load_encoder

# Where an encoder is scored: the samples, the seed, and what the runs there read of the CSI.
Place = tuple[Splits, int, Observation | None]


@dataclass(frozen=True)
class _Named:
    name: str
    module: nn.Module
    trained_on: str | None  # in the user's words
    seen: set[str]  # the hashes of that data, if its file has them


def _open(spec: PartSpec, place: Place, trust: Trust) -> _Named:
    part = dict(spec) if isinstance(spec, Mapping) else {TARGET: spec}
    name, trained_on = part.pop("name", None), part.pop("trained_on", None)
    source = part.get("path", part.get(TARGET)) if len(part) == 1 else None
    if isinstance(source, str | Path) and Path(source).suffix == ".safetensors":
        if not (path := Path(source).expanduser()).is_file():
            raise BRCLError(f"encoders names {path}, which is no file. Check the path.")
        seen = {each for split in history_of(path) for each in split["hashes"]}
        return _Named(str(name or path.stem), load_encoder(path, trust), trained_on, seen)
    splits, _, observation = place
    with seeded("encoder"):
        inputs = observation.of(splits.train) if observation else splits.train
        module = Slot("encoders").resolve(part).call(shape=inputs.shape)
    name = str(name or split_name(part)[0])
    if not isinstance(module, nn.Module):
        raise BRCLError(
            f"The encoder {name} must be a torch.nn.Module, or a function that builds one."
        )
    return _Named(name, module, trained_on, set())


def _candidate(named: _Named, place: Place, split: str) -> Candidate:
    (splits, seed, observation), module = place, named.module
    if isinstance(module, Encoder):  # it reads what it was trained on
        check_fits(module, splits, observation := module.observation)
    conditions, test = conditions_of(splits, observation, split)
    defaults = flat_tree(observation.part.defaults("observe")) if observation else {}
    entry = TableEntry(named.name, seed, conditions, conditions, test, defaults, kind="encoder")
    return Candidate(entry, lambda: module, observation, splits, object_hash(module), named.name)


def open_encoders(
    specs: Sequence[PartSpec],
    places: Sequence[Place],
    split: str,
    trust: Trust,
    taken: Collection[str],
    notes: list[str],
) -> Iterator[Candidate]:
    """Each encoder at each place. ``notes`` gets what they were trained on."""
    tested = {
        store.data.name: store for s, *_ in places for store in s.test_stores or s.train_stores
    }
    for spec in specs:
        named = _open(spec, places[0], trust)
        if named.name in taken:
            raise BRCLError(
                f"Two rows are called {named.name}. Give the encoder a name, as in "
                "encoders=[{name:LWM,_target_:mine.LWM}]."
            )
        taken = {*taken, named.name}
        for name, store in tested.items():
            if named.seen.intersection(store.data_hashes()) or name in re.findall(
                r"\w+", str(named.trained_on)
            ):
                notes.append(f"{named.name} was trained on {name}, so it may have seen the test.")
                warn(f"{notes[-1]} Name another data.test.")
        if named.trained_on:
            notes.append(f"{named.name} was trained on {named.trained_on}.")
        elif not named.seen:
            notes.append(f"What {named.name} was trained on is unknown, and may include the test.")
        candidates = (_candidate(named, place, split) for place in places)
        yield from {(each.entry.row, each.entry.seed): each for each in candidates}.values()
