"""Users in motion: each path's phase advances by its Doppler shift."""

import math

import numpy as np
import torch
from torch import Tensor

from brcl._core.errors import BRCLError
from brcl.data.base import CSIData, Device
from brcl.data.channel.synthesis import (
    AOA_AZIMUTH,
    AOA_ZENITH,
    CARRIER_HZ,
    PHASE,
    direction,
    synthesize,
)
from brcl.data.system import System

SPEED_OF_LIGHT_M_S = 299_792_458.0


def doppler_hz(paths: Tensor, velocity_m_s: Tensor) -> Tensor:
    """``f_c / c * (v . r)``, ``(links, paths)``, for velocities ``(links, 3)``.

    r points from the user to where the path comes from: moving towards it raises the frequency.
    """
    arrival = direction(paths[..., AOA_ZENITH], paths[..., AOA_AZIMUTH])
    return (arrival * velocity_m_s[:, None]).sum(-1) * paths[..., CARRIER_HZ] / SPEED_OF_LIGHT_M_S


def random_velocities(count: int, max_speed_kmh: float, generator: torch.Generator) -> Tensor:
    """Horizontal velocities ``(count, 3)`` in m/s, with uniform heading and uniform speed."""
    heading, share = torch.rand(2, count, generator=generator)
    level = torch.full_like(heading, math.pi / 2)
    return direction(level, 2 * math.pi * heading) * (share * max_speed_kmh / 3.6)[:, None]


def require_paths(data: CSIData) -> System:
    """The system of path data, or an error that says why other data cannot move."""
    if data.system is None:
        raise BRCLError(
            f"future_beam moves users by the Doppler shift of each path, and {data.name} holds "
            "channel matrices without paths. Use ray-traced data (bundled cities or DeepMIMO), or "
            "leave this task out: tasks=[beam,user_selection]."
        )
    return data.system


class Snapshots(CSIData):
    """Links of ``data`` moving at constant velocities. Row ``i * T + t`` is link i at time t."""

    def __init__(
        self, data: CSIData, links: np.ndarray, velocity_m_s: Tensor, times_s: Tensor
    ) -> None:
        self._system = require_paths(data)
        self.name, self.shape, self.tx_rows = data.name, data.shape, data.tx_rows
        self._data, self._links, self._velocity, self._times = data, links, velocity_m_s, times_s

    def __len__(self) -> int:
        return len(self._links) * len(self._times)

    def fetch(self, rows: np.ndarray, device: Device = "cpu") -> Tensor:
        link, time = np.divmod(rows, len(self._times))
        paths = torch.from_numpy(self._data.paths(self._links[link])).to(device)
        shift_hz = doppler_hz(paths, self._velocity[link].to(device))
        paths[..., PHASE] += 2 * math.pi * shift_hz * self._times[time, None].to(device)
        return synthesize(paths, self._system)
