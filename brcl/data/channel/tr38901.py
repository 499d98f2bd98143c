"""The channel models of 3GPP TR 38.901, which Sionna draws one drop of users at a time."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError
from brcl._core.panel import Panel
from brcl._core.precision import default_torch_mode, full_precision
from brcl._core.seeding import derive_seed, stream
from brcl._core.settings import Count, Natural, settings
from brcl.data.system import check_limits

PREFIX = "3gpp/"
MODELS = tuple(PREFIX + name for name in ("uma", "umi", *(f"cdl-{kind}" for kind in "abcde")))

_SPECIFICATION = "19.2"  # named, so that a new default of Sionna's changes no link
_MOST_PAIRS = 2**17  # of an rx and a tx antenna in one drop. Sionna then needs about 3 GB


@settings
class Draw:
    """Which links Sionna draws for a source such as ``3gpp/uma``.

    Attributes:
        links: how many links a source has. A test source has at most ``data.max_test``.
        seed: the same settings and seed give the same links.
        carrier_hz: the carrier frequency, from 0.5 to 100 GHz.
        num_subcarriers, subcarrier_spacing_hz: the band, as so many tones this far apart. The
            default is one tone of each resource block at 30 kHz, over 11.5 MHz.
        tx_rows, tx_columns: the elements of the station's panel, half a wavelength apart.
        tx_pols: 2 gives each element antennas slanted by -45 and 45 degrees, and 1 a vertical one.
        tx_pattern: the elements have the ``sector`` pattern of TR 38.901, or are ``omni``.
        num_rx: a user's omnidirectional antennas, in a row. An even number are pairs of a
            vertical and a horizontal one, and an odd number are all vertical.
        users_per_drop: users who share a base station, and stay on one side of every split.
        delay_spread_s: for CDL, the RMS delay spread.
        sector_deg: for CDL, whose angles are fixed, the panel is turned for each user by a random
            bearing within a sector this wide. 0 gives the profile as it stands in TR 38.901.
    """

    links: Count = 16_000
    seed: Natural = 0
    carrier_hz: Annotated[float, Field(ge=0.5e9, le=100e9)] = 3.5e9
    num_subcarriers: Count = 32
    subcarrier_spacing_hz: Annotated[float, Field(ge=1e3)] = 360e3
    tx_rows: Count = 2
    tx_columns: Count = 8
    tx_pols: Annotated[int, Field(ge=1, le=2)] = 2
    tx_pattern: Literal["sector", "omni"] = "sector"
    num_rx: Count = 4
    users_per_drop: Count = 64
    delay_spread_s: Annotated[float, Field(gt=0, le=1e-4)] = 1e-7
    sector_deg: Annotated[float, Field(ge=0, le=360)] = 120.0

    def __post_init__(self) -> None:
        check_limits(self.shape, "Draw a smaller panel or band.")
        most_users = _MOST_PAIRS // (self.num_rx * self.panel.num_tx)
        if self.users_per_drop > max(1, most_users):
            raise BRCLError(
                f"A drop of {self.users_per_drop:,} users with {self.num_rx} antennas, under "
                f"{self.panel}, takes too much memory. Set users_per_drop={max(1, most_users)}."
            )

    @property
    def panel(self) -> Panel:
        """The station's array."""
        return Panel(self.tx_rows, self.tx_columns, self.tx_pols)

    @property
    def shape(self) -> Shape:
        """The shape of one sample."""
        return Shape(self.num_subcarriers, self.num_rx, self.panel.num_tx)


def drop_seed(model: str, seed: int, drop: int) -> int:
    """What Sionna is seeded with for one drop. No drop depends on those before it."""
    return derive_seed(model, seed, drop)


@contextmanager
def borrowed_sionna() -> Iterator[Any]:
    """``sionna.phy``, set to single precision on the CPU. The process is then left as it was.

    Importing or seeding Sionna reseeds torch's global generators. Its import also sets environment
    variables and warning filters, and the caller may have settings of Sionna's own.
    """
    environment = dict(os.environ)
    # A card whose driver is too old is counted, but has no generator.
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    with torch.random.fork_rng(devices=range(gpus)):
        try:
            with warnings.catch_warnings():
                import sionna.phy
        except ImportError as error:
            raise BRCLError(
                f"The 3GPP channels are drawn by Sionna ({error}). Install the extra 3gpp: "
                'pip install "brcl[3gpp]", or in a checkout pip install -e ".[3gpp]".'
            ) from error
        finally:
            for name in os.environ.keys() - environment.keys():
                del os.environ[name]
        if tuple(map(int, sionna.__version__.split(".")[:2])) < (2, 2):
            raise BRCLError(
                f"The 3GPP channels need Sionna 2.2 or later, and this is {sionna.__version__}. "
                'Upgrade it, as pip install "brcl[3gpp]" does.'
            )
        config = sionna.phy.config
        before = dict(vars(config))  # seeding replaces its generators, so these stay untouched
        try:
            config.precision, config.device = "single", "cpu"
            with default_torch_mode(), torch.no_grad(), full_precision(torch.device("cpu")):
                yield sionna.phy
        finally:
            vars(config).update(before)


def _arrays(phy: Any, draw: Draw) -> tuple[Any, Any]:
    """Sionna's arrays of a user and of the station."""
    array = phy.channel.tr38901.PanelArray
    if draw.num_rx % 2:
        user = array(1, draw.num_rx, "single", "V", "omni", draw.carrier_hz)
    else:
        user = array(1, draw.num_rx // 2, "dual", "VH", "omni", draw.carrier_hz)
    slants = ("dual", "cross") if draw.tx_pols == 2 else ("single", "V")
    pattern = "38.901" if draw.tx_pattern == "sector" else "omni"
    return user, array(draw.tx_rows, draw.tx_columns, *slants, pattern, draw.carrier_hz)


def _sector(phy: Any, name: str, draw: Draw) -> tuple[Tensor, Tensor, Tensor]:
    """The path gains, delays and labels of the users of one sector, in Sionna's axes."""
    kind = {"uma": phy.channel.tr38901.UMa, "umi": phy.channel.tr38901.UMi}[name]
    arrays = _arrays(phy, draw)
    channel = kind(draw.carrier_hz, "low", *arrays, "downlink", spec_version=_SPECIFICATION)
    topology = phy.channel.gen_single_sector_topology(1, draw.users_per_drop, name)
    channel.set_topology(*topology)
    gains, delays = channel(num_time_samples=1, sampling_frequency=1.0)
    position, in_sight = topology[0][0], channel._scenario.los[0, 0]  # which has no public name
    return gains, delays, torch.column_stack([position, in_sight])


def _cdl(phy: Any, profile: str, draw: Draw, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """The path gains, delays and labels of one drop of a CDL profile. Users have no position."""
    orientation = torch.zeros(draw.users_per_drop, 3)
    shares = torch.rand(draw.users_per_drop, generator=stream(seed, "bearings"))
    orientation[:, 0] = (shares - 0.5) * math.radians(draw.sector_deg)
    channel = phy.channel.tr38901.CDL(
        profile.upper(),
        draw.delay_spread_s,
        draw.carrier_hz,
        *_arrays(phy, draw),
        "downlink",
        bs_orientation=orientation,
        spec_version=_SPECIFICATION,
    )
    gains, delays = channel(draw.users_per_drop, num_time_steps=1, sampling_frequency=1.0)
    return gains, delays, torch.full((draw.users_per_drop, 4), math.nan)


def draw_drop(phy: Any, model: str, draw: Draw, drop: int) -> tuple[np.ndarray, np.ndarray]:
    """The downlink channels of one drop, with path loss and shadowing where the model has them.

    Args:
        phy: from :func:`borrowed_sionna`.
        model: one of ``MODELS``.
        draw: the settings.
        drop: its number.

    Returns:
        complex64 ``(users, subcarriers, rx, tx)``, and float32 labels ``(users, 4)``: x, y and z in
        metres, and 1 in line of sight.
    """
    name, seed = model.removeprefix(PREFIX), drop_seed(model, draw.seed, drop)
    phy.config.seed = seed
    if name.startswith("cdl-"):
        gains, delays, labels = _cdl(phy, name[-1], draw, seed)
    else:
        gains, delays, labels = _sector(phy, name, draw)
    tones = phy.channel.subcarrier_frequencies(draw.num_subcarriers, draw.subcarrier_spacing_hz)
    # With axes for the antennas, which all share the delays, Sionna turns each delay only once.
    response = phy.channel.cir_to_ofdm_channel(tones, gains, delays[:, :, None, :, None])
    # Sionna counts a panel's elements column by column.
    grid = response.reshape(
        draw.users_per_drop, draw.num_rx, draw.tx_pols, draw.tx_columns, draw.tx_rows, -1
    )
    return grid.permute(0, 5, 1, 2, 4, 3).flatten(3).contiguous().numpy(), labels.float().numpy()
