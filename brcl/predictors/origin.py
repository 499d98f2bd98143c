"""How the CSI of a fit was read, so that a predictor reads more of it in the same way."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from brcl._core.errors import BRCLError
from brcl.data import CSIData, System, open_csi
from brcl.data.readers.layout import Names, split_names
from brcl.data.sources import AnySource, as_source


@dataclass(frozen=True)
class Origin:
    """The data that a predictor was fitted on, as far as is needed to read more like it.

    Attributes:
        shape: of one sample.
        system: in which scenarios are synthesised.
        key, layout: as they were given to the fit.
    """

    shape: tuple[int, int, int]
    system: System
    key: str | None = None
    layout: str | None = None

    @classmethod
    def of(cls, data: CSIData, layout: Names) -> "Origin":
        """That of ``data``, which was opened with ``layout`` if it does not know its own."""
        system = data.system or System(num_tx=data.shape.num_tx, tx_rows=data.tx_rows)
        if data.origin:
            source = data.origin.args[0]
            return cls(data.shape, system, source.key, source.layout)
        return cls(data.shape, system, None, ",".join(split_names(layout)) or None)

    def _in_memory(self, csi: np.ndarray | Tensor) -> CSIData:
        """An array is in the package's order or in the layout of the fit, whichever fits."""
        readings = []
        for layout in (None, self.layout):
            with suppress(BRCLError):
                readings.append(open_csi(csi, None, layout, system=self.system))
        fitting = [data for data in readings if data.shape == self.shape]
        if len(fitting) == 2 and not np.array_equal(fitting[0][:8], fitting[1][:8], True):
            warnings.warn(
                f"This array fits both the package's order and the layout of the fit, "
                f'{self.layout}. It is read in the package\'s order. Pass layout="{self.layout}" '
                'or layout="sample,subcarrier,rx,tx" to say which it is.',
                stacklevel=2,
            )
        return (fitting or readings or [open_csi(csi, None, self.layout, system=self.system)])[0]

    def open(self, csi: AnySource, key: Names = None, layout: Names = None) -> CSIData:
        """Open ``csi``, with the settings of the fit wherever it brings none of its own."""
        if isinstance(csi, np.ndarray | Tensor) and self.layout and not layout:
            return self._in_memory(csi)
        source = as_source(csi, key=key, layout=layout) if isinstance(csi, AnySource) else csi
        if isinstance(csi, AnySource) and not source.layout:
            source = replace(source, key=source.key or self.key, layout=self.layout)
        return open_csi(source, system=self.system)
