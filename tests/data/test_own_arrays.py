"""Arrays that would give meaningless scores get a warning, and their sound kin get none."""

import warnings
from functools import cache

import numpy as np
import pytest

import brcl
from brcl import BRCLError
from brcl.data import DataConfig, System, load_splits, open_csi
from brcl.data.findings import find_faults, warn_of_faults, warn_of_idle_beams
from tests.data.rooms import room
from tests.samples import channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@cache
def site(count=300, **system):
    """Users from all over the bundled site, in a random order."""
    system = System(**{"num_tx": 16, "num_rx": 1, "num_subcarriers": 8} | system)
    data = open_csi("bundled/site", system=system)
    return data[np.random.default_rng(0).permutation(len(data))[:count]].numpy()


def said(job, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job(*args, **kwargs)
    return " ".join(str(warning.message) for warning in caught)


def on_splitting(train, test=None, **kwargs):
    return said(load_splits, DataConfig(train, test, validation_fraction=0), **kwargs)


def normalised(h):
    return h / np.sqrt((abs(h) ** 2).mean((1, 2, 3), keepdims=True))


def by_angle(h):
    return np.fft.fft(h, norm="ortho")


def by_delay(h):
    return np.fft.ifft(h, axis=1, norm="ortho")


def track(slots=1200):
    """One moving user at 9 antennas, each with the Doppler shifts of 20 paths."""
    rng = np.random.default_rng(0)
    shifts, phases = rng.uniform(-0.05, 0.05, (9, 20)), rng.uniform(0, 2 * np.pi, (9, 20))
    return np.exp(1j * (np.arange(slots)[:, None, None] * shifts + phases)).sum(2)[:, None, None]


def test_the_share_of_test_samples_that_also_train_is_stated():
    h = site()
    assert "About 100% of these test samples are also" in on_splitting([h], [h[::4]])
    assert "About 10% of" in on_splitting([h[:100], h[100:210]], [h[200:]])
    assert on_splitting([h[:200]], [h[200:]]) == ""


def test_copies_are_found_between_a_scenario_and_an_array_and_among_held_out_samples():
    h, system = site(), System(16, 1, num_subcarriers=8)
    config = DataConfig(["bundled/site"], [h[:50]], system=system)
    assert "also training samples" in said(load_splits, config)
    assert "also training samples" in on_splitting([h[:200], h[100:]])


@pytest.mark.parametrize("every", [2, 5])
def test_the_next_snapshots_are_no_test_but_a_later_stretch_is(every):
    h = track()
    between = np.arange(len(h)) % every == 1
    assert "near-twin in training" in on_splitting([h[~between]], [h[between]])
    assert on_splitting([h[:800]], [h[900:]]) == ""


def test_the_next_snapshots_of_many_links_are_found_in_any_order():
    first, drift = channels(200, 8, 1, 4).reshape(2, 100, 8, 1, 4)
    later = np.random.default_rng(0).permutation(1j * (first + 0.05 * drift))
    assert "near-twin in training" in on_splitting([first], [later])


def test_angle_and_delay_are_undone_before_the_phases_are_dropped():
    h = channels(5, 6, 2, 8)
    stored, layout = by_delay(by_angle(h)), "sample,delay,rx,angle"
    np.testing.assert_allclose(open_csi(stored, layout=layout)[:], h, atol=1e-5)
    np.testing.assert_allclose(open_csi(stored, layout=f"{layout},amplitude")[:], abs(h), atol=1e-5)
    by_polarisation = by_angle(h.reshape(5, 6, 2, 2, 4)).swapaxes(3, 4)
    panel = open_csi(by_polarisation, layout="sample,subcarrier,rx,angle,tx_pol")
    np.testing.assert_allclose(panel[:], h, atol=1e-5)


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ("sample,delay,subcarrier,tx,amplitude", "delay beside subcarrier"),
        ("sample,subcarrier,tx,angle,amplitude", "angle beside tx"),
        ("sample,subcarrier,rx,angle,amplitude", "both parts"),
    ],
)
def test_a_dft_that_cannot_be_undone_is_refused(layout, cause):
    with pytest.raises(BRCLError, match=cause):
        open_csi(abs(channels(5, 6, 2, 8)), layout=layout)


@pytest.mark.parametrize("names", [["angle"], ["delay"], ["angle", "delay"]], ids="+".join)
def test_a_stored_dft_is_named_and_its_layout_mends_it(names):
    h, layout = site(100, num_subcarriers=32, subcarrier_stride=16), "sample,subcarrier,rx,tx"
    if "angle" in names:
        h, layout = by_angle(h), layout.replace("tx", "angle")
    if "delay" in names:
        h, layout = by_delay(h), layout.replace("subcarrier", "delay")
    (finding,) = find_faults(open_csi(h))
    assert finding.spoils and f"stored by {' and '.join(names)}:" in finding.text
    assert find_faults(open_csi(h, layout=layout)) == []


def test_the_cut_planes_of_csi_feedback_are_not_taken_for_unlocked_radio_chains():
    h = site(100, num_tx=32, num_subcarriers=256, subcarrier_stride=2)
    planes = by_delay(by_angle(h))[:, :32]
    (finding,) = find_faults(open_csi(planes / abs(planes).max((1, 2, 3), keepdims=True)))
    assert "stored by angle and delay" in finding.text


def test_one_strong_radio_chain_is_no_angle():
    h = room(100, tx=4)
    h[..., 2] *= 6
    assert find_faults(open_csi(h)) == []


def test_a_test_file_is_checked_as_a_training_file_is():
    h = site()
    assert "stored by angle" in on_splitting([h[:200]], [by_angle(h[200:])])


def test_files_in_different_units_are_found_also_within_one_source():
    first, second = np.split(site(), 2)
    assert "one level" in on_splitting([normalised(first), second])
    assert "dB or more above" in on_splitting([1e6 * first, second])
    assert "dB or more above" in on_splitting([np.concatenate([normalised(first), second])])
    assert on_splitting([first, second]) == ""
    assert on_splitting([normalised(first), normalised(second)]) == ""
    assert on_splitting([normalised(first), second], one_shape=False) == ""


def static_link():
    """Packets of one channel, each with its own timing, phase and noise."""
    timing, phase = np.random.default_rng(0).uniform(-2, 2, (2, 200, 1, 1, 1))
    turns = timing * np.arange(16)[:, None, None] / 16 + phase
    return room(1, tx=4, packets=200) * np.exp(2j * np.pi * turns)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: site() + (1 + 1j) * abs(site()).max(), "offset was added"),
        (lambda: site(1000) - site(1000).mean(0), "mean was subtracted"),
        (lambda: site(num_tx=32, num_rx=2).swapaxes(2, 3), "32 rx but only 2 tx"),
        (static_link, "one fixed beam reaches 1.00"),
    ],
    ids=["offset", "mean", "uplink", "static"],
)
def test_beams_that_can_be_guessed_get_a_warning_with_their_cause(make, cause):
    assert cause in said(warn_of_idle_beams, open_csi(make()))


def test_pretraining_gives_these_warnings(tmp_path):
    h = site()
    data, train = DataConfig([by_angle(h)], [by_angle(h[::4])]), {"steps": 1, "batch_size": 8}
    heard = said(brcl.pretrain, tmp_path, data=data, model={"dim": 8}, train=train)
    assert "stored by angle" in heard and "also training samples" in heard


def test_a_count_of_repeats_says_when_it_is_of_a_subset():
    h = np.tile(site(400, num_subcarriers=1), (4, 1, 1, 1))
    assert "In a subset of 1,024 samples" in said(warn_of_faults, open_csi(h))
    assert "400 of 800 samples" in find_faults(open_csi(h[:800]))[0].text


@pytest.mark.parametrize("city", ["site", "munich", "san_francisco"])
@pytest.mark.parametrize("shape", [(1, 1, 8), (8, 2, 16)], ids=str)
def test_a_bundled_city_that_was_saved_as_arrays_gets_no_warning(city, shape):
    system = System(shape[2], shape[1], num_subcarriers=shape[0])
    data = open_csi(f"bundled/{city}", system=system)
    h = data[np.random.default_rng(0).permutation(len(data))[:600]]
    splits = load_splits(DataConfig([h[:200], h[200:400]], [h[400:]]))
    assert len(splits.test[0]) == 200
