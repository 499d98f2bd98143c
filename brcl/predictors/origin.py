"""How the CSI of a fit was read, so that a predictor reads more of it in the same way."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError
from brcl._core.settings import to_dict
from brcl.data import CSIData, Source, System, open_csi
from brcl.data.readers.layout import PACKAGE_ORDER, Names, split_names
from brcl.data.select import selected
from brcl.data.sources import AnySource, as_source


@dataclass(frozen=True)
class Origin:
    """The data that a predictor was fitted on, as far as is needed to read more like it.

    Attributes:
        shape: of one sample.
        system: in which scenarios are synthesised.
        key, layout, select: as they were given to the fit.
        source_shape: of a sample before ``select``; None if nothing was left out.
        tx_rows: the rows of the tx antennas that were kept.
    """

    shape: tuple[int, int, int]
    system: System
    key: str | None = None
    layout: str | None = None
    select: str | None = None
    source_shape: tuple[int, int, int] | None = None
    tx_rows: int = 1

    @classmethod
    def of(cls, data: CSIData, csi: AnySource, layout: Names) -> "Origin":
        """That of ``data``, which was opened from ``csi`` with ``layout``."""
        whole = data.whole
        system = whole.system or System(num_tx=whole.shape.num_tx, tx_rows=whole.tx_rows)
        given = ",".join(split_names(layout)) or (csi.layout if isinstance(csi, Source) else None)
        source = data.origin.args[0] if data.origin else Source("", None, given)
        kept = data.select, data.source_shape, data.tx_rows
        return cls(data.shape, system, source.key, source.layout, *kept)

    def description(self) -> dict[str, Any]:
        """What :meth:`described` reads."""
        return vars(self) | {"system": to_dict(self.system)}

    @classmethod
    def described(cls, facts: dict[str, Any]) -> "Origin":
        """From what :meth:`description` gave, in this release or an earlier one."""
        shapes = {key: Shape(*facts[key]) for key in ("shape", "source_shape") if facts.get(key)}
        own: dict[str, Any] = facts | shapes | {"system": System(**facts["system"])}
        return cls(**own)

    def _narrowed(self, source: Any, layout: str | None = None) -> CSIData:
        """Samples of the source's shape lose what the fit left out. Others have lost it already."""
        data = open_csi(source, None, layout, system=self.system)
        whole = data.shape != self.shape and (data.source_shape or data.shape) == self.source_shape
        return selected(data, self.select) if whole else data

    def _in_memory(self, csi: np.ndarray | Tensor, novelty: Callable[[CSIData], float]) -> CSIData:
        """An array is in the package's order or in the layout of the fit, whichever fits."""
        readings = {}
        for layout in (PACKAGE_ORDER, self.layout):
            with suppress(BRCLError):
                readings[layout] = self._narrowed(csi, layout)
        fitting = {layout: data for layout, data in readings.items() if data.shape == self.shape}
        if len({data[:8].numpy().tobytes() for data in fitting.values()}) == 2:
            own = novelty(fitting[self.layout]) < 0.8 * novelty(fitting[PACKAGE_ORDER])
            layout = self.layout if own else PACKAGE_ORDER
            warnings.warn(
                "This array fits both the package's order and the layout of the fit, and is read "
                f'as {layout}. Pass layout="{self.layout}" or layout="{PACKAGE_ORDER}" to say '
                "which it is.",
                stacklevel=2,
            )
            return fitting[layout]
        return (
            [*fitting.values(), *readings.values()][0]
            if readings
            else self._narrowed(csi, self.layout)
        )

    def open(
        self, csi: AnySource, key: Names, layout: Names, novelty: Callable[[CSIData], float]
    ) -> CSIData:
        """Open ``csi``, with the settings of the fit wherever it brings none of its own.

        ``novelty`` decides between two readings of an array.
        """
        if isinstance(csi, np.ndarray | Tensor) and self.layout and not layout:
            return self._in_memory(csi, novelty)
        if not isinstance(csi, AnySource):
            return self._narrowed(csi)
        source = as_source(csi, key=key, layout=layout)
        if not source.layout:
            source = replace(source, key=source.key or self.key, layout=self.layout)
        return self._narrowed(source)
