"""Channels from path parameters, as one batched matrix product.

A batch of paths is a real tensor ``(links, paths, 8)`` with the columns named below. Angles are
in radians; the zenith is measured from +z and the azimuth from +x towards +y. Links with fewer
paths are padded with amplitude 0.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from brcl.csi import full_precision
from brcl.data.system import System

AMPLITUDE, PHASE, DELAY_S, AOD_ZENITH, AOD_AZIMUTH, AOA_ZENITH, AOA_AZIMUTH, CARRIER_HZ = range(8)


def direction(zenith: Tensor, azimuth: Tensor) -> Tensor:
    """Unit vectors, on a new last axis."""
    level = zenith.sin()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), zenith.cos()], -1)


@lru_cache(maxsize=32)
def _antenna_positions(system: System, device: torch.device) -> tuple[Tensor, Tensor]:
    """Positions of the tx and the rx antennas, each ``(3, antennas)``, in radians of phase."""

    def positions(count: int, rows: int, rotation_deg: tuple[float, ...]) -> Tensor:
        z, y = np.divmod(np.arange(count), count // rows)
        rotation = Rotation.from_euler("xyz", rotation_deg, degrees=True).as_matrix()
        grid = 2 * math.pi * system.spacing_wavelengths * np.stack([0 * y, y, z])
        return torch.from_numpy(rotation @ grid).float().to(device)

    return (
        positions(system.num_tx, system.tx_rows, system.tx_rotation_deg),
        positions(system.num_rx, system.rx_rows, system.rx_rotation_deg),
    )


def _phasor(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())  # several times as fast as torch.polar


def synthesize(paths: Tensor, system: System) -> Tensor:
    """``H[f] = sum_p a_p exp(j phi_p - 2j pi f df tau_p) a_rx(p) a_tx(p)^T / sqrt(grid size)``.

    Args:
        paths: ``(links, paths, 8)``, float32, on any device.
        system: the arrays and subcarriers.

    Returns:
        ``(links, subcarriers, rx, tx)``, complex64, on the same device.
    """
    column = paths.permute(2, 0, 1).contiguous()
    tx_positions, rx_positions = _antenna_positions(system, paths.device)
    step_hz = system.subcarrier_spacing_hz * system.subcarrier_stride
    offsets = torch.arange(system.num_subcarriers, device=paths.device) * (-2 * math.pi * step_hz)
    amplitude = column[AMPLITUDE] / math.sqrt(system.num_subcarriers * system.subcarrier_stride)
    with full_precision(paths.device):
        tx = _phasor(direction(column[AOD_ZENITH], column[AOD_AZIMUTH]) @ tx_positions)
        rx_phase = direction(column[AOA_ZENITH], column[AOA_AZIMUTH]) @ rx_positions
        rx = _phasor(rx_phase + column[PHASE, ..., None]) * amplitude[..., None]
        frequency = _phasor(column[DELAY_S, ..., None] * offsets)
        spatial = (rx[..., None] * tx[..., None, :]).flatten(2)  # (links, paths, rx * tx)
        return (frequency.mT @ spatial).view(len(paths), *system.shape)


def turn_arrays(paths: Tensor, generator: torch.Generator) -> Tensor:
    """Turn each link's two arrays about the vertical, by independent uniform angles."""
    angles = 2 * math.pi * torch.rand(2, len(paths), 1, generator=generator, device=paths.device)
    paths = paths.clone()
    paths[..., AOD_AZIMUTH] -= angles[0]
    paths[..., AOA_AZIMUTH] -= angles[1]
    return paths
