"""The MIMO-OFDM system in which paths become channels, and the limits on its size."""

import math

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError, warn
from brcl._core.panel import Panel
from brcl._core.settings import Count, Positive, settings

LIMITS = Shape(num_subcarriers=16_384, num_rx=256, num_tx=4_096)
MAX_ENTRIES = 2**24  # in one sample: 128 MiB
MAX_PATHS = 1_000


def check_limits(shape: Shape, remedy: str) -> None:
    """Refuse a sample shape past the limits, before anything is allocated for it."""
    for name, size, limit in zip(Shape._fields, shape, LIMITS, strict=True):
        if size > limit:
            raise BRCLError(f"{name} is {size:,}, past the limit of {limit:,}. {remedy}")
    if math.prod(shape) > MAX_ENTRIES:
        raise BRCLError(
            f"A sample of {shape} has {math.prod(shape):,} entries, past the limit of "
            f"{MAX_ENTRIES:,}. {remedy}"
        )


@settings
class System:
    """Arrays and subcarriers. The defaults are the paper's system.

    Before rotation an array lies in the y-z plane, with its rows along y. Antennas are numbered
    along a row first. All of this follows DeepMIMO.

    Attributes:
        num_tx, num_rx: antennas at the base station and at the user.
        tx_rows, rx_rows: rows of a planar array; 1 is a linear array. ``tx_rows`` also holds for
            an array file whose layout names no ``tx_row`` or ``tx_column``.
        tx_rotation_deg, rx_rotation_deg: rotation of the array about x, y and z, in degrees.
        spacing_wavelengths: distance between neighbouring antennas, in wavelengths.
        num_subcarriers: subcarriers in a sample.
        subcarrier_spacing_hz: spacing of the OFDM grid in Hz, the inverse of the symbol duration.
        subcarrier_stride: keep every n-th subcarrier of a grid n times as wide.
        max_paths: strongest paths kept for each link.
    """

    num_tx: Count = 32
    num_rx: Count = 4
    tx_rows: Count = 1
    rx_rows: Count = 1
    tx_rotation_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    rx_rotation_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)
    spacing_wavelengths: Positive = 0.5
    num_subcarriers: Count = 32
    subcarrier_spacing_hz: Positive = 30e3
    subcarrier_stride: Count = 1
    max_paths: Count = 20

    def __post_init__(self) -> None:
        check_limits(self.shape, "Choose a smaller system.")
        if self.max_paths > MAX_PATHS:
            raise BRCLError(f"max_paths is {self.max_paths:,}, past the limit of {MAX_PATHS:,}.")
        if self.subcarrier_spacing_hz < 1e3:
            warn(
                f"subcarrier_spacing_hz={self.subcarrier_spacing_hz:g} is below any OFDM system's, "
                "so all subcarriers are nearly alike. The unit is Hz: 30 kHz is 30000."
            )
        ends = {"tx": (self.num_tx, self.tx_rows), "rx": (self.num_rx, self.rx_rows)}
        for end, (antennas, rows) in ends.items():
            if antennas % rows:
                raise BRCLError(
                    f"num_{end}={antennas} antennas do not fill {end}_rows={rows} equal rows. "
                    f"Choose {end}_rows to divide num_{end}."
                )

    @property
    def shape(self) -> Shape:
        """The shape of one sample."""
        return Shape(self.num_subcarriers, self.num_rx, self.num_tx)

    @property
    def panel(self) -> Panel:
        """The transmit array. Paths carry no polarisation, so it has one."""
        return Panel.of(self.num_tx, self.tx_rows)
