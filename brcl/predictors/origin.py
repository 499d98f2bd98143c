"""How the CSI of a fit was read, so that a predictor reads more of it in the same way."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, warn
from brcl._core.settings import to_dict
from brcl.data import CSIData, Draw, Panel, Source, System, open_csi
from brcl.data.base import check_panel
from brcl.data.channel.selection import Selection
from brcl.data.config import Held
from brcl.data.readers.layout import PACKAGE_ORDER, Names, split_names
from brcl.data.select import selected
from brcl.data.sources import AnySource, as_source


@dataclass(frozen=True)
class Origin:
    """The data that a predictor was fitted on, as far as is needed to read more like it.

    Attributes:
        shape: of one sample.
        panel: the array of the tx antennas that were kept.
        system: in which scenarios are synthesised.
        key, layout, select: as they were given to the fit.
        source_shape: of a sample before ``select``; None if nothing was left out.
        source_panel: the array before ``select``; None if that was a line, or nothing was left out.
        draw: the settings of a 3GPP model.
    """

    shape: tuple[int, int, int]
    panel: Panel
    system: System
    key: str | None = None
    layout: str | None = None
    select: str | None = None
    source_shape: tuple[int, int, int] | None = None
    source_panel: Panel | None = None
    draw: Draw | None = None

    @classmethod
    def of(cls, data: CSIData, csi: AnySource, layout: Names) -> "Origin":
        """The origin of ``data``, which was opened from ``csi`` with ``layout``."""
        whole = data.whole
        system = whole.system or System(num_tx=whole.shape.num_tx, tx_rows=whole.panel.rows)
        given = ",".join(split_names(layout)) or (csi.layout if isinstance(csi, Source) else None)
        source = data.origin.args[0] if data.origin else Source("", None, given)
        before = data.source_panel
        return cls(
            data.shape,
            data.panel,
            system,
            source.key,
            source.layout,
            data.select,
            data.source_shape,
            None if before is None or before.is_line else before,
            source.draw,
        )

    def description(self) -> dict[str, Any]:
        """What :meth:`described` reads."""
        plain = ("shape", "key", "layout", "select", "source_shape")
        description = {key: getattr(self, key) for key in plain} | self.panel.record()
        description["system"] = to_dict(self.system)
        if self.source_panel:
            description["source_panel"] = asdict(self.source_panel)
        if self.draw:
            description["draw"] = to_dict(self.draw)
        return description

    @classmethod
    def described(cls, description: dict[str, Any]) -> "Origin":
        """The inverse of :meth:`description`. Older files lack some of its keys."""
        shape = Shape(*description["shape"])
        return cls(
            shape,
            Panel.recorded(shape.num_tx, description),
            System(**description["system"]),
            description.get("key"),
            description.get("layout"),
            description.get("select"),
            Shape(*description["source_shape"]) if description.get("source_shape") else None,
            Panel(**description["source_panel"]) if "source_panel" in description else None,
            Draw(**description["draw"]) if "draw" in description else None,
        )

    def _on_panel(self, data: CSIData, panel: Panel, plain_array: bool) -> CSIData:
        """``data`` as CSI of the fit's ``panel``. An array in the package's order just is that."""
        if data.panel == panel or data.shape.num_tx != panel.num_tx:
            return data
        if not plain_array:
            check_panel(panel, data, "The predictor")
        same = Selection(data.name, [data], np.arange(len(data)))
        same.panel = panel
        return same

    def _narrowed(self, source: Any, layout: str | None = None) -> CSIData:
        """Samples of the source's shape lose what the fit left out. Others have lost it already."""
        data = open_csi(source, None, layout, system=self.system)
        path = as_source(source).path
        in_memory = isinstance(path, Held) and not isinstance(path.content, CSIData)
        plain_array = in_memory and data.panel.polarisations == 1
        if data.shape != self.shape and (data.source_shape or data.shape) == self.source_shape:
            if self.source_panel and not data.select:
                data = self._on_panel(data, self.source_panel, plain_array)
            data = selected(data, self.select)
        return self._on_panel(data, self.panel, plain_array)

    def _in_memory(self, csi: np.ndarray | Tensor, novelty: Callable[[CSIData], float]) -> CSIData:
        """An array is in the package's order or in the layout of the fit, whichever fits."""
        readings = {}
        for layout in (PACKAGE_ORDER, self.layout):
            with suppress(BRCLError):
                readings[layout] = self._narrowed(csi, layout)
        fitting = {layout: data for layout, data in readings.items() if data.shape == self.shape}
        if len({data[:8].numpy().tobytes() for data in fitting.values()}) == 2:
            as_in_fit = novelty(fitting[self.layout]) < 0.8 * novelty(fitting[PACKAGE_ORDER])
            layout = self.layout if as_in_fit else PACKAGE_ORDER
            warn(
                "This array fits both the package's order and the layout of the fit, and is read "
                f'as {layout}. Pass layout="{self.layout}" or layout="{PACKAGE_ORDER}" to say '
                "which it is."
            )
            return fitting[layout]
        if not readings:  # this raises the error of the fit's layout
            return self._narrowed(csi, self.layout)
        return [*fitting.values(), *readings.values()][0]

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
        if source.is_drawn and not source.draw:
            source = replace(source, draw=self.draw)
        return self._narrowed(source)
