"""The rule ``extrapolate``: follow the strongest lobe through the history, and extend its line."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from brcl._core.csi import unit_norm
from brcl.beamforming import beam_gains, delay_bin_gains, dft_codebook
from brcl.data.base import Device, batch_size_for
from brcl.tasks.base import Examples

_FINE = 4  # angles for each beam of the plain DFT; a parabola finds a peak between them


class Tracking(NamedTuple):
    """The settings of the rule.

    Attributes:
        spectrum: the beam powers as they are (``sweep``), or in their strongest ``delay_bin``.
        memory: the weight of each earlier snapshot against the next, in choosing the lobe.
        reach: how far a lobe may move between snapshots, in beams of the plain DFT.
        doubt: shrinks a slope whose square is not well above this many times its variance.
        damping: shortens long extensions. A move of m turns becomes ``m / (1 + damping |m|)``.
        in_angle: extend the line in the angle from broadside, and not in its sine.
    """

    spectrum: str
    memory: float
    reach: float
    doubt: float
    damping: float
    in_angle: bool


SPECTRA = ("sweep", "delay_bin")
_CHOICES = SPECTRA, (0, 0.5), (0.25, 0.5, 1, 2), (0, 4, 16, 64), (0, 1, 3), (False, True)
TRACKINGS = [Tracking(*values) for values in product(*_CHOICES)]


def spectra_of(examples: Examples, spectrum: str, device: Device) -> Tensor:
    """Power on the fine grid of angles, ``(examples, history, tx rows, angles)``."""
    data = examples.inputs
    codebook = dft_codebook(data.panel, _FINE).to(device)
    gains, each = delay_bin_gains if spectrum == "delay_bin" else beam_gains, []
    for rows in examples.members.flatten().split(max(1, batch_size_for(data.shape) // 32)):
        csi = unit_norm(data.fetch(rows.numpy(), device), 1)[0]
        each.append(gains(csi, codebook).cpu())
    return torch.cat(each).view(*examples.members.shape, data.panel.rows, -1)


def _peak_near(power: Tensor, centre: Tensor, reach: int) -> Tensor:
    """Where each row of ``(N, angles)`` peaks within ``reach`` of its centre, not wrapped."""
    near = centre.round().long()[:, None] + torch.arange(-reach, reach + 1)
    top = near.gather(1, power.gather(1, near % power.shape[1]).argmax(1, keepdim=True))
    left, middle, right = power.gather(1, (top + torch.arange(-1, 2)) % power.shape[1]).sqrt().T
    bend = (2 * middle - left - right).clamp_min(1e-12)
    return top[:, 0] + ((right - left) / (2 * bend)).clamp(-0.5, 0.5)


def extrapolate(spectra: Tensor, horizons: Tensor, oversampling: int, how: Tracking) -> Tensor:
    """1 for the beam that is predicted and 0 for the others, ``(examples, horizons, beams)``.

    In a planar array, the lobe is followed along the rows and keeps its elevation.
    """
    count, history, rows, angles = spectra.shape
    steps = -torch.arange(history).float()  # from now backwards
    strongest = (spectra.flatten(2).mT @ how.memory ** -steps.flip(0)).argmax(1)
    row, place, track = strongest // angles, (strongest % angles).float(), []
    for power in spectra[torch.arange(count), :, row].flip(1).unbind(1):
        place = _peak_near(power, place, math.ceil(how.reach * _FINE))
        track.append(place / angles)
    turns = torch.stack(track, 1)
    mean, centred = turns.mean(1), steps - steps.mean()
    spread = centred.square().sum().clamp_min(0.5)  # one snapshot has no slope
    slope = (turns - mean[:, None]) @ centred / spread
    residual = turns - mean[:, None] - slope[:, None] * centred
    variance = residual.square().sum(1) / max(1, history - 2) / spread
    now = mean - slope * steps.mean()
    slope = slope**3 / (slope**2 + how.doubt * variance).clamp_min(1e-20)
    move = slope[:, None] * horizons
    move = move / (1 + how.damping * move.abs())
    ahead = now[:, None] + move
    if how.in_angle:  # at half a wavelength's spacing, the sine is twice the turns
        angle = ((2 * now[:, None] + 1) % 2 - 1).asin()
        ahead = (angle + 2 * move / angle.cos().clamp_min(0.1)).sin() / 2
    columns = angles // _FINE * oversampling
    beam = row[:, None] * columns + (ahead * columns).round().long() % columns
    return torch.nn.functional.one_hot(beam, rows * columns).float()
