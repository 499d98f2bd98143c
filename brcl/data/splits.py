"""Training, validation and test samples, drawn by the seed."""

import logging
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import torch

from brcl._core.errors import BRCLError, warn
from brcl._core.seeding import stream
from brcl.data.base import CSIData, Device
from brcl.data.channel.selection import Selection
from brcl.data.channel.tr38901 import Draw
from brcl.data.config import DataConfig, Held, Source
from brcl.data.findings import Finding, warn_of_faults, warn_of_idle_beams
from brcl.data.findings.snapshots import leaks, near_twins
from brcl.data.findings.subset import is_simulated
from brcl.data.findings.units import mixed_units
from brcl.data.preparing import origin_of, prepare_source
from brcl.data.sources import AnySource, as_source, locate
from brcl.data.stores.cache import DescriptorCache, gain_stats
from brcl.data.stores.store import Store
from brcl.data.system import System
from brcl.descriptors import GainStats

logger = logging.getLogger(__name__)

HELD_OUT = "held_out"


@dataclass(frozen=True)
class Splits:
    """Disjoint sets of samples. Each is a :class:`CSIData`, of samples ``(subcarriers, rx, tx)``.

    Attributes:
        train: for pretraining, statistics and heads.
        validation: from the training sources; for watching a run and choosing a recipe.
        test: one set for each test source, or one named ``held_out`` when there is none.
        train_stores, test_stores: the stores behind them.
        config: what they were drawn from.
    """

    train: Selection
    validation: Selection
    test: tuple[Selection, ...]
    train_stores: tuple[Store, ...]
    test_stores: tuple[Store, ...]
    config: DataConfig = field(default_factory=DataConfig)

    def gain_stats(self, device: Device = "cpu") -> GainStats:
        """The gain statistics of the training samples: computed on ``device``, held on the CPU."""
        return gain_stats(self.train, self.train_stores, self.config.place, device)

    def descriptor_cache(self, config: DataConfig) -> DescriptorCache:
        """The cache that ``config`` asks for, written now where it is missing."""
        terms = config.cache_terms if config.cache == "compressed" else None
        return DescriptorCache(self.train, self.train_stores, terms, config.place)


def as_config(data: DataConfig | AnySource | None) -> DataConfig:
    """The settings for one source, in its own system. None is the bundled cities."""
    if data is None or isinstance(data, DataConfig):
        return data or DataConfig()
    system = System()
    if isinstance(data, CSIData) and ((whole := data.whole).system or whole.panel.rows > 1):
        system = whole.system or System(num_tx=whole.shape.num_tx, tx_rows=whole.panel.rows)
    return DataConfig((origin_of(as_source(data), system),), system=system)


def pin_sources(config: DataConfig) -> DataConfig:
    """``config`` with absolute paths, so that it means the same from any folder.

    CSI in memory is written to a store, and that is named in its place.
    """

    def pin(source: Source) -> Source:
        source = origin_of(source, config.system)
        if isinstance(source.path, Held):
            return Source(
                str(prepare_source(source, config).folder.resolve()), select=source.select
            )
        return replace(source, path=locate(source.path, config.download))

    train, test = (tuple(map(pin, sources or ())) for sources in (config.train, config.test))
    return replace(config, train=train, test=None if config.test is None else test)


def _check_sources(
    sources: tuple[Source, ...], stores: list[Store], num_train: int, one_shape: bool
) -> None:
    """Refuse a test source that overlaps training, and with ``one_shape`` differing shapes."""
    first: dict[str, int] = {}
    for i, store in enumerate(stores):
        hashes = store.data_hashes()
        j = min(first.setdefault(each, i) for each in hashes)  # the first store that shares one
        if j != i:
            roles = ["data.train" if n < num_train else "data.test" for n in (j, i)]
            pair = f"{sources[j].path} in {roles[0]} and {sources[i].path} in {roles[1]}"
            identical = first[hashes[0]] != i
            overlap = f"{pair} are the same city: they share base stations"
            if identical:
                overlap = f"{pair} are the same data"
            if roles[0] != roles[1] or (identical and i >= num_train):
                raise BRCLError(f"{overlap}. A test city must be unseen, so name another.")
            held_out = "validation" if len(stores) > num_train else "validation and test"
            warn(
                f"{overlap}. Their links count twice, and the {held_out} samples may have twins "
                "in training. Leave one of them out."
                if i < num_train
                else f"{overlap}, whose links then count twice."
            )
        if one_shape and store.data.shape != stores[0].data.shape:
            raise BRCLError(
                f"{sources[0].path} has {stores[0].data.shape}, but {sources[i].path} has "
                f"{store.data.shape}. Only pretraining with model=any_array takes several shapes "
                "at once. Check the layout and data.system, name sources of one shape, or set "
                "data.test=[] to hold out training samples."
            )


def _shuffled(count: int, seed: int, purpose: str) -> np.ndarray:
    return torch.randperm(count, generator=stream(seed, purpose)).numpy()


def _by_drop(order: np.ndarray, drops: np.ndarray | None, seed: int) -> np.ndarray:
    """``order`` with each drop's samples together, and the drops in a random order."""
    if drops is None:
        return order
    distinct, numbers = np.unique(drops, return_inverse=True)
    places = _shuffled(len(distinct), seed, "drops")[numbers]
    return order[np.argsort(places[order], kind="stable")]


def _cut(order: np.ndarray, count: int, drops: np.ndarray | None) -> list[np.ndarray]:
    """The first ``count`` samples and the rest, but cut at the nearest border between drops."""
    if drops is not None and count:
        borders = np.flatnonzero(np.diff(drops[order])) + 1
        count = int(borders[np.abs(borders - count).argmin()]) if len(borders) else 0
    return np.split(order, [count])


def _check_draws(config: DataConfig) -> None:
    """Refuse a test on the users of training before any link is drawn."""
    train, test = (
        {(s.path.lower(), s.draw.seed) for s in map(config.completed, sources) if s.draw}
        for sources in (config.train, config.test_sources)
    )
    if shared := train & test:
        model, seed = min(shared)
        raise BRCLError(
            f"{model} with the seed {seed} has the same users in data.train and in data.test. Set "
            "data.test=[] to hold out some of its drops, or test on another model or seed."
        )
    if not (train or test) and config.draw != Draw():
        warn("data.draw has no effect, since no source is a 3GPP model. data=3gpp names them.")


def _check_panels(sources: tuple[Source, ...], stores: list[Store]) -> None:
    """Refuse sources whose beams would mean different things."""
    for source, store in zip(sources, stores, strict=True):
        first, panel = stores[0].data.panel, store.data.panel
        if panel == first:
            continue
        problem = f"{sources[0].path} has {first}, but {source.path} has {panel}"
        if 2 in (panel.polarisations, first.polarisations):
            raise BRCLError(
                f"{problem}. Declare the same panel in each layout. Ray-traced paths carry no "
                "polarisation, so they cannot join a dual-polarised panel."
            )
        warn(f"{problem}, so their beams differ. Check each layout.")


def _warn_of_arrays(splits: Splits, one_shape: bool) -> None:
    """Warn of what makes scores on the user's own arrays meaningless."""
    sources = [store.data for store in splits.train_stores]
    arrays = [source for source in sources if not is_simulated(source)]
    found: list[tuple[CSIData, Finding]] = []
    if arrays and one_shape:  # an encoder for any shape does not see the gain
        found += [(splits.train, finding) for finding in mixed_units(sources)]
    if not (named := bool(splits.test_stores)):
        found += [(array, finding) for array in arrays for finding in near_twins(array)]
    for test_set in splits.test:
        named_array = named and not is_simulated(test_set.parts[0])
        if named_array:  # pretrain checks the training sources in the same way
            warn_of_faults(test_set.parts[0])
            warn_of_idle_beams(test_set.parts[0])
        if arrays or named_array:
            for test, train in product(test_set.by_shape(), splits.train.by_shape()):
                if test.shape == train.shape:
                    found += [(test, finding) for finding in leaks(test, train, snapshots=named)]
    for data, finding in found:
        warn(f"{data.name}: {finding}")


def _test_sets(stores: list[Store], most: int | None, seed: int) -> tuple[Selection, ...]:
    starts = np.cumsum([0, *(len(store.data) for store in stores)])
    drawn = np.sort(_shuffled(int(starts[-1]), seed, "test users")[:most])
    sets: list[Selection] = []
    for i, store in enumerate(stores):
        name = store.data.name
        if name in [other.data.name for other in stores[:i]]:
            name = f"{name}_{i + 1}"
        rows = drawn[(drawn >= starts[i]) & (drawn < starts[i + 1])] - starts[i]
        if len(rows):
            sets.append(Selection(name, [store.data], rows))
    return tuple(sets)


def load_splits(config: DataConfig, seed: int = 0, *, one_shape: bool = True) -> Splits:
    """Prepare whatever is missing, and split it. No drop of a 3GPP model is torn apart.

    Args:
        config: the sources, and the sizes of the splits.
        seed: draws the samples of each split.
        one_shape: refuse sources that differ in the shape of a sample or in their panel.

    Returns:
        Disjoint training, validation and test samples.
    """
    _check_draws(config)
    sources = (*config.train, *config.test_sources)
    stores = [prepare_source(source, config) for source in sources]
    _check_sources(sources, stores, len(config.train), one_shape)
    if one_shape:
        _check_panels(sources, stores)
    train_stores, test_stores = stores[: len(config.train)], stores[len(config.train) :]

    parts = [store.data for store in train_stores]
    name = parts[0].name if len(parts) == 1 else "the training data"
    count = sum(map(len, parts))
    drops = Selection(name, parts, np.arange(count)).drops
    order = _by_drop(_shuffled(count, seed, "users"), drops, seed)
    if test_stores:
        test = _test_sets(test_stores, config.max_test, seed)
    else:
        held_out, order = _cut(order, max(1, round(config.test_fraction * count)), drops)
        if not len(held_out):
            raise BRCLError(
                f"{name} is a single drop, so none can be held out for the test. Raise draw.links, "
                "lower draw.users_per_drop, or name a data.test."
            )
        test = (Selection(HELD_OUT, parts, np.sort(held_out[: config.max_test])),)
        logger.info(
            "No test source: %d samples of the training sources are held out. "
            "This is no cross-city test.",
            len(test[0]),
        )
    wanted = min(len(order), config.max_train or len(order))
    validation, order = _cut(order, int(config.validation_fraction * wanted), drops)
    train = order[:wanted]
    if len(train) < 2:
        raise BRCLError(
            f"Only {len(train)} training samples are left after the split, and at least 2 are "
            "needed. Add data, or check that the layout names the sample axis rightly."
        )
    splits = Splits(
        Selection(name, parts, np.sort(train)),
        Selection("validation", parts, np.sort(validation)),
        test,
        tuple(train_stores),
        tuple(test_stores),
        config,
    )
    if test_stores or len(held_out) > 1:  # fit holds out a single sample, and scores nothing on it
        _warn_of_arrays(splits, one_shape)
    return splits
