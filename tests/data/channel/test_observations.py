"""The built-in observations, and their estimates."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError
from brcl._core.seeding import stream
from brcl.beamforming import beam_gains, dft_codebook, gain_ratios
from brcl.data import Panel, System, open_csi
from brcl.data.observations.directions import path_directions
from brcl.data.observations.observation import OBSERVATIONS, Observation
from brcl.data.observations.pilots import Pilots
from brcl.data.observations.sweep import Sweep, sweep_codebook
from brcl.data.readers.arrays import ArrayData
from tests.samples import random_csi

PANELS = [Panel(1, 16), Panel(4, 4), Panel(2, 4, 2)]


def single_paths(panel, count, seed=0):
    """CSI on 8 subcarriers and 2 rx antennas, each of one path in a direction of the grid."""
    directions = path_directions(panel).flatten(0, -2).mH
    chosen = torch.randint(len(directions), (count,), generator=stream(seed))
    tones = torch.exp(-2j * math.pi * torch.arange(8) / 16)[:, None, None]
    return random_csi(count, 1, 2, 1, seed=seed) * tones * directions[chosen][:, None, None]


def as_data(csi, panel):
    return ArrayData(
        "paths", len(csi), Shape(*csi.shape[1:]), lambda rows: csi[rows].numpy(), panel
    )


def beam_score(estimate, csi, panel):
    chosen = gain_ratios(estimate, dft_codebook(panel)).argmax(1, keepdim=True)
    return gain_ratios(csi, dft_codebook(panel)).gather(1, chosen).mean()


def test_a_sweep_reports_the_powers_of_a_case_worked_by_hand():
    # Of 8 beams, 0, 2, 4 and 6 are measured. Against the 50 of beam 2, the powers 10, 30 and 0.01
    # are -6.99, -2.22 and -36.99 dB, which are reported as -6, -2 and the floor of -30.
    powers = torch.tensor([10, 900, 50, 7, 30, 0, 0.01, 3])
    csi = (powers.sqrt().cfloat() @ dft_codebook(8).mH).view(1, 1, 1, 8)
    report = Sweep(beams=4, snr_db=None)(1e-7 * csi, stream(0))
    assert report.shape == (1, 1, 1, 4) and not report.imag.any()
    assert_close(20 * report.real.log10().flatten(), torch.tensor([-6.0, 0, -2, -30]))


@pytest.mark.parametrize("panel", PANELS)
def test_wide_beams_miss_no_direction_and_narrow_ones_do(panel):
    csi = path_directions(panel).flatten(0, -2).mH.resolve_conj()[:, None, None]
    wide, narrow = (beam_gains(csi, sweep_codebook(panel, 4, each)) for each in (True, False))
    assert_close(wide.sum(1), wide.sum(1).mean().expand(len(csi)))
    assert narrow.sum(1).min() < 1e-6 < wide.sum(1).min()


def test_pilots_keep_their_entries_and_add_noise_at_their_snr():
    csi = random_csi(200, 32, 2, 32)
    clean = Pilots(snr_db=None)(csi, stream(0))
    measured = torch.isin(torch.arange(32), torch.tensor([0, 1, 4, 7, 12, 17, 24, 31]))
    assert torch.equal(clean, csi[:, ::8] * measured)
    chosen = Pilots([1, 5], [2], None)(csi, stream(0))
    assert torch.equal(chosen, csi[:, [1, 5]] * (torch.arange(32) == 2))
    noise = Pilots(snr_db=10)(csi, stream(0)) - clean
    ratio = noise.abs().square().sum((1, 2, 3)) / clean.abs().square().sum((1, 2, 3))
    assert ratio.mean() == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize("panel", PANELS)
def test_clean_pilots_give_back_a_single_path(panel):
    pilots = Pilots(4, panel.num_tx * 3 // 4, None).fit(as_data(single_paths(panel, 100), panel))
    csi = single_paths(panel, 30, seed=1)
    scale = csi.abs().amax((1, 2, 3), keepdim=True)
    assert_close(pilots.estimate(pilots(csi, stream(0))) / scale, csi / scale, atol=1e-3, rtol=0)


@pytest.mark.parametrize("panel", PANELS)
def test_a_sweep_of_all_beams_estimates_the_best(panel):
    sweep = Sweep(panel.num_beams, snr_db=None).fit(as_data(single_paths(panel, 100), panel))
    csi = single_paths(panel, 50, seed=1)
    estimate = sweep.estimate(sweep(csi, stream(0)))
    assert estimate.shape == csi.shape and beam_score(estimate, csi, panel) > 0.98


def test_the_estimate_of_a_sweep_beats_the_best_measured_beam_in_another_city():
    system = System(num_rx=1, num_subcarriers=2)
    sweep = Sweep(snr_db=20).fit(open_csi(open_csi("bundled/munich", system=system)[::30]))
    csi = open_csi("bundled/san_francisco", system=system)[::30]
    report, ratios = sweep(csi, stream(0)), gain_ratios(csi, dft_codebook(32))
    measured = ratios.gather(1, 4 * report.abs().flatten(1).argmax(1, keepdim=True)).mean()
    assert beam_score(sweep.estimate(report), csi, Panel(1, 32)) > measured + 0.2


def test_settings_that_cannot_be_are_refused():
    csi = random_csi(2, 4, 1, 8)
    for job, cause in [
        (lambda: Sweep(beams=1), "beams=1"),
        (lambda: Sweep(floor_db=30), "floor_db"),
        (lambda: Sweep(snr_db=math.nan), "snr_db"),
        (lambda: Sweep(beams=9)(csi, stream(0)), "observe.beams"),
        (lambda: Sweep().estimate(csi), "fit"),
        (lambda: Pilots(antennas=0), "antennas"),
        (lambda: Pilots(subcarriers=5)(csi, stream(0)), "observe.subcarriers"),
        (lambda: Pilots(antennas=[0, 8])(csi, stream(0)), "observe.antennas"),
        (lambda: Pilots().estimate(csi), "fit"),
    ]:
        with pytest.raises(BRCLError, match=cause):
            job()


@pytest.mark.parametrize("kept", [0, 2**25])
@pytest.mark.parametrize("part", [Pilots(2, 4), Sweep(4, step_db=0)], ids=["pilots", "sweep"])
def test_a_batch_is_observed_at_once_with_the_draws_of_single_samples(gpu, monkeypatch, part, kept):
    csi, rows, sizes = random_csi(9, 4, 2, 8), np.array([7, 2, 2, 5]), []
    expected = torch.cat([part(csi[[row]], stream("observe", 3, row)) for row in rows.tolist()])
    observation = Observation(
        OBSERVATIONS.resolve(part), Shape(4, 2, 8), Shape(*expected.shape[1:])
    )
    forward = type(part).forward
    monkeypatch.setattr("brcl.data.observations.noise._MOST_KEPT", kept)
    monkeypatch.setattr(
        type(part), "forward", lambda s, x, g: sizes.append((len(x), x.is_cuda)) or forward(s, x, g)
    )
    observed = observation.of(as_data(csi, Panel(1, 8)), 3)
    assert_close(observed.fetch(rows), expected)
    assert_close(observed.fetch(rows, "cuda").cpu(), expected)
    assert sizes == [(4, False), (4, True)]


def test_an_array_whose_grid_of_directions_would_take_gigabytes_is_refused():
    with pytest.raises(BRCLError, match=r"at most 2,048 elements.*data\.select"):
        Sweep().fit(as_data(random_csi(2, 4, 1, 4096), Panel(1, 4096)))
