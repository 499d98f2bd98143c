"""Channels from path parameters, as a batch of matrix products.

A batch of paths is a real tensor ``(links, paths, 8)`` with the columns named below. Angles are
in radians; the zenith is measured from +z and the azimuth from +x towards +y. Links with fewer
paths are padded with amplitude 0.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from torch import Tensor

from brcl._core.devices import upload
from brcl._core.precision import full_precision
from brcl.data.system import System

AMPLITUDE, PHASE, DELAY_S, AOD_ZENITH, AOD_AZIMUTH, AOA_ZENITH, AOA_AZIMUTH, CARRIER_HZ = range(8)


def direction(zenith: Tensor, azimuth: Tensor, dim: int = -1) -> Tensor:
    """Unit vectors, on a new axis ``dim``."""
    level = zenith.sin()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), zenith.cos()], dim)


def _antenna_positions(count: int, rows: int, rotation_deg: Sequence[float]) -> np.ndarray:
    """``(3, antennas)``, in units of the antenna spacing."""
    z, y = np.divmod(np.arange(count), count // rows)
    rotation = Rotation.from_euler("xyz", rotation_deg, degrees=True).as_matrix()
    return rotation @ np.stack([0 * y, y, z])


@lru_cache(maxsize=32)
def _phase_matrix(system: System, device: torch.device) -> Tensor:
    """The linear map from a path to its phases at each subcarrier, tx antenna and rx antenna.

    Its rows take the delay, the direction of departure, that of arrival, and the path's phase.
    """
    step_hz = system.subcarrier_spacing_hz * system.subcarrier_stride
    frequency = -2 * math.pi * step_hz * np.arange(system.num_subcarriers)
    spacing = 2 * math.pi * system.spacing_wavelengths
    tx = spacing * _antenna_positions(system.num_tx, system.tx_rows, system.tx_rotation_deg)
    rx = spacing * _antenna_positions(system.num_rx, system.rx_rows, system.rx_rotation_deg)
    matrix = block_diag(frequency, tx, np.vstack([rx, np.ones(system.num_rx)]))
    return upload(torch.from_numpy(matrix).float(), device)


def _responses(paths: Tensor, system: System) -> tuple[Tensor, Tensor, Tensor]:
    """The responses of ``(n, 8)`` paths over subcarriers, rx (with the path's gain) and tx."""
    column = paths.T.contiguous()
    zenith, azimuth = column[AOD_ZENITH:CARRIER_HZ:2], column[AOD_AZIMUTH:CARRIER_HZ:2]
    directions = direction(zenith, azimuth, dim=1).flatten(0, 1)  # (6, n): departure, arrival
    inputs = torch.cat([column[DELAY_S, None], directions, column[PHASE, None]])
    phase = inputs.T @ _phase_matrix(system, paths.device)
    phasor = torch.complex(phase.cos(), phase.sin())  # several times as fast as torch.polar
    frequency, tx, rx = phasor.split([system.num_subcarriers, system.num_tx, system.num_rx], 1)
    grid_size = system.num_subcarriers * system.subcarrier_stride
    return frequency, rx * (column[AMPLITUDE, :, None] / math.sqrt(grid_size)), tx


def synthesize(paths: Tensor, system: System) -> Tensor:
    """``H[f] = sum_p a_p exp(j phi_p - 2j pi f df tau_p) a_rx(p) a_tx(p)^T / sqrt(grid size)``.

    Args:
        paths: ``(links, paths, 8)``, float32, on any device.
        system: the arrays and subcarriers.

    Returns:
        ``(links, subcarriers, rx, tx)``, complex64, on the same device.
    """
    # One batched product over all slots. No shape depends on a value, so a GPU never waits.
    with full_precision(paths.device):
        frequency, rx, tx = _responses(paths.flatten(0, 1), system)
        spatial = (rx[:, :, None] * tx[:, None]).flatten(1)
        slots = paths.shape[:2]
        csi = frequency.contiguous().unflatten(0, slots).mT @ spatial.unflatten(0, slots)
    return csi.view(len(paths), *system.shape)


def turn_arrays(paths: Tensor, generator: torch.Generator) -> Tensor:
    """Turn each link's two arrays about the vertical, by independent uniform angles."""
    angles = 2 * math.pi * torch.rand(2, len(paths), 1, generator=generator, device=paths.device)
    paths = paths.clone()
    paths[..., AOD_AZIMUTH] -= angles[0]
    paths[..., AOA_AZIMUTH] -= angles[1]
    return paths
