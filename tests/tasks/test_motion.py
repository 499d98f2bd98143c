"""Users whose paths follow them, against geometry by hand and against the ray tracer."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from torch.testing import assert_close

from brcl import BRCLError
from brcl._core.seeding import stream
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data import load_splits, open_csi
from brcl.data.channel.mobility import Snapshots, moved_paths, random_signs, random_velocities
from brcl.data.channel.synthesis import synthesize
from brcl.tasks import FutureBeam
from brcl.tasks.rules.tracking import Tracking, extrapolate
from tests.samples import SMALL_DATA, one_ray, write_v4

C, CARRIER_HZ = 299_792_458, 3.5e9
VEHICLES = FutureBeam(motion="geometric", max_speed_kmh=60, interval_s=0.08, train_trajectories=150)
STRAIGHT = Tracking("sweep", memory=0, reach=1, doubt=0, damping=0, in_angle=False)


@pytest.fixture(scope="module")
def data():
    return load_splits(SMALL_DATA).train


def angles(x, y, z):
    return [math.acos(z / math.hypot(x, y, z)), math.atan2(y, x)]


def traced(station, user, mirror=(1, 1, 1)):
    """The path in free space, or off planes through the origin that flip the axes in mirror."""
    station, user, mirror = map(np.array, (station, user, mirror))
    length = math.dist(mirror * station, user)
    ends = angles(*(mirror * user - station)) + angles(*(mirror * station - user))
    phase = -2 * math.pi * CARRIER_HZ * length / C
    return torch.tensor([[[1 / length, phase, length / C, *ends, CARRIER_HZ]]], dtype=torch.float64)


def assert_same_path(found, expected):
    assert_close(found[..., [0, 2]], expected[..., [0, 2]], rtol=1e-9, atol=0)
    turned = torch.polar(torch.ones(()).double(), (found - expected)[..., [1, 3, 4, 5, 6]])
    assert turned.angle().abs().max() < 1e-6


@pytest.mark.parametrize("sign", [1, -1])
def test_a_direct_path_by_hand(sign):
    """The station is 12 m above the origin. The user goes from (5, 0) to (12, 9): 13 m to 19.2."""
    tilt = math.atan(5 / 12)
    path = torch.tensor([[[1, 0, 13 / C, math.pi - tilt, 0, tilt, math.pi, CARRIER_HZ]]])
    new = moved_paths(path, torch.tensor([[7.0, 9, 0]]), torch.tensor([[sign]]))[0, 0].tolist()
    amplitude, phase, delay_s, aod_zenith, aod_azimuth, aoa_zenith, aoa_azimuth, _ = new
    length = math.sqrt(369)
    assert [amplitude, delay_s * C] == pytest.approx([13 / length, length], rel=1e-5)
    assert phase == pytest.approx(-2 * math.pi * (length - 13) * CARRIER_HZ / C, abs=1e-3)
    turns = [aod_azimuth, aoa_azimuth - math.pi, math.pi - aod_zenith, aoa_zenith]
    assert [math.tan(angle) for angle in turns] == pytest.approx([0.75, 0.75, 1.25, 1.25], rel=1e-5)
    assert math.cos(aod_azimuth) > 0 > math.cos(aoa_azimuth)


@pytest.mark.parametrize(
    ("mirror", "sign"),
    [((1, 1, 1), -1), ((1, 1, -1), -1), ((-1, 1, 1), -1), ((-1, 1, -1), -1), ((-1, -1, 1), 1)],
    ids=["direct", "ground", "wall", "wall and ground", "two walls"],
)
def test_a_reflected_path_becomes_the_one_that_is_traced_at_the_new_place(mirror, sign):
    station, start, step = (8, 3, 15), np.array([30, 20, 1.5]), np.array([-6, 11, 0.5])
    path, signs = traced(station, start, mirror), torch.tensor([[sign]])
    moved = moved_paths(path, torch.tensor(step)[None], signs)
    assert_same_path(moved, traced(station, start + step, mirror))


def test_a_standing_user_has_equal_snapshots(data):
    task = replace(VEHICLES, max_speed_kmh=0)
    examples = task.training_examples(data, stream(0), "cpu")
    csi = examples.inputs[:].unflatten(0, (-1, 4))
    assert torch.equal(csi, csi[:, :1].expand_as(csi))
    still = replace(task, motion="doppler").training_examples(data, stream(0), "cpu")
    assert_close(examples.labels["ratios"], still.labels["ratios"], rtol=0, atol=1e-4)


def test_tiny_steps_agree_with_doppler(data):
    links, velocity = np.arange(50), random_velocities(50, 60, stream(0))
    signs = random_signs(50, data.system, stream(1))

    def apart(time_s):
        doppler, geometric = (
            Snapshots(data, links, velocity, torch.tensor([time_s]), own)[:].flatten(1)
            for own in (None, signs)
        )
        change = (doppler - data[links].flatten(1)).norm(dim=1)
        return ((geometric - doppler).norm(dim=1) / change).quantile(0.9)

    assert apart(1e-3) < 0.01  # of what that step of up to 2 cm changes
    assert apart(1.0) > 0.5


def test_a_route_is_the_same_in_any_batch(data):
    inputs = VEHICLES.training_examples(data, stream(0), "cpu").inputs
    assert_close(inputs[[77, 2]], inputs[:][[77, 2]], rtol=1e-3, atol=1e-10)


def test_delays_from_the_first_arrival_are_refused(tmp_path):
    link = open_csi(write_v4(tmp_path, one_ray(delay=0)))
    with pytest.raises(BRCLError, match="absolute delays"):
        VEHICLES.training_examples(link, stream(0), "cpu")


def lobes(turns, num_tx=16):
    """Spectra ``(1, history, 1, 4 num_tx)`` of one path that points at these turns of the DFT."""
    csi = torch.exp(2j * torch.pi * turns[:, None] * torch.arange(num_tx))
    return torch.fft.fft(csi, 4 * num_tx).abs().square()[None, :, None]


@pytest.mark.parametrize(("now", "slope"), [(5, 0.5), (5, 0), (31, 0.25), (0, 0.75), (1, -0.5)])
def test_extrapolate_extends_a_line_also_around_the_circle(now, slope):
    spectra = lobes((now + slope * torch.arange(-3, 1)) / 32)
    found = extrapolate(spectra, torch.tensor([4, 16]), 2, STRAIGHT).argmax(2)
    assert found.tolist() == [[(now + 4 * slope) % 32, (now + 16 * slope) % 32]]


def test_extrapolate_stays_with_its_lobe_and_its_row_and_holds_a_single_snapshot():
    spectra = lobes((5 + 0.5 * torch.arange(-3, 1)) / 32)
    spectra[:, 0] += 3 * lobes(torch.tensor([20 / 32]))[:, 0]  # stronger, but long ago
    planar = torch.cat([0 * spectra, spectra], 2)
    assert extrapolate(planar, torch.tensor([8]), 2, STRAIGHT).argmax(2).item() == 32 + 9
    assert extrapolate(spectra[:, -1:], torch.tensor([8]), 2, STRAIGHT).argmax(2).item() == 5


def test_the_tuned_rule_beats_holding_the_beam_on_other_routes():
    splits = load_splits(replace(SMALL_DATA, system=replace(SMALL_DATA.system, num_tx=32)))
    train, test = (
        VEHICLES.training_examples(data, stream(0), "cpu") for data in (splits.train, *splits.test)
    )
    hold, follow = (
        [*VEHICLES.scores(VEHICLES.tuned(rule, train, "cpu")(test), test.labels)][-1].value
        for rule in ("hold_last", "extrapolate")
    )
    assert hold < 0.75 < 0.8 < follow


def test_a_user_in_sight_moves_to_the_beam_that_was_traced_there(real_data):
    city = open_csi(real_data / "deepmimo_v3/city_18_denver")
    rows = np.flatnonzero(city.labels[:, 3] == 1)
    places = np.column_stack([city.labels[rows, :2], 1e4 * city.stations[rows]])
    near, end = KDTree(places).query(places + np.array([10, 10, 0]))
    start, end = rows[near < 0.1], rows[end[near < 0.1]]
    paths = torch.from_numpy(city.paths(start))
    signs = random_signs(len(start), city.system, stream(0))[:, : paths.shape[1]]
    step_m = torch.from_numpy(city.labels[end, :3] - city.labels[start, :3])
    moved = synthesize(moved_paths(paths, step_m, signs), city.system)
    there, found, held = (
        gain_ratios(csi, dft_codebook(32, 2)) for csi in (city[end], moved, city[start])
    )
    assert len(start) > 100
    assert there.gather(1, found.argmax(1, keepdim=True)).mean() > 0.9
    assert there.gather(1, held.argmax(1, keepdim=True)).mean() < 0.6
