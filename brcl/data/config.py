"""Which data a run uses."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from brcl._core.settings import Count, Share, Text, settings
from brcl.data.channel.system import System
from brcl.data.readers.bundled import PREFIX, TEST_CITY, TRAIN_CITIES

Names = Annotated[
    str | None,
    BeforeValidator(lambda names: ",".join(names) if isinstance(names, list | tuple) else names),
]


@settings
class Source:
    """One source with its own ``key`` and ``layout``; see :func:`brcl.data.open_csi`."""

    path: Text
    key: Names = None
    layout: Names = None


def _as_sources(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    return [{"path": item} if isinstance(item, str | int | Path) else item for item in items]


Sources = Annotated[tuple[Source, ...], BeforeValidator(_as_sources)]


@settings
class DataConfig:
    """Sources, the system, and how they are split.

    Attributes:
        train: sources for pretraining and for the heads: paths, names or :class:`Source`.
        test: unseen sources. None is San Francisco when training on other bundled cities, and
            otherwise no source, so that ``test_fraction`` of the training samples is held out.
        key, layout: for array files that do not set their own.
        system: arrays and subcarriers of path data.
        max_train, max_test: draw at most this many samples from all sources together.
        validation_fraction: share of the training samples kept out of training.
        test_fraction: share held out when there is no test source.
        cache: ``exact`` or ``compressed`` stores descriptors in place of computing them each step.
        cache_terms: DCT terms of the compressed cache.
        download: fetch DeepMIMO scenarios that are named but not on disk.
        store_dir: where prepared data goes. None is ``$BRCL_HOME``, or ``~/.cache/brcl``.
    """

    train: Annotated[Sources, Field(min_length=1)] = tuple(Source(city) for city in TRAIN_CITIES)
    test: Sources | None = None
    key: Names = None
    layout: Names = None
    system: System = System()
    max_train: Count | None = None
    max_test: Count | None = None
    validation_fraction: Share = 0.05
    test_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.2
    cache: Literal["none", "exact", "compressed"] = "none"
    cache_terms: Count = 4
    download: bool = False
    store_dir: Text | None = None

    @property
    def test_sources(self) -> tuple[Source, ...]:
        """``test``, with None resolved."""
        if self.test is not None:
            return self.test
        paths = [source.path for source in self.train]
        bundled = all(path.startswith(PREFIX) for path in paths) and TEST_CITY not in paths
        return (Source(TEST_CITY),) if bundled else ()

    @property
    def store_root(self) -> Path:
        """``store_dir``, with None resolved."""
        return Path(self.store_dir or os.environ.get("BRCL_HOME") or "~/.cache/brcl").expanduser()
