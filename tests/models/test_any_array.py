from pathlib import Path

import numpy as np
import pytest
import torch

import brcl
from brcl import BRCLError
from brcl.augment import Augment
from brcl.data import DataConfig, System, load_splits, open_csi
from brcl.data.channel.synthesis import synthesize
from brcl.data.readers.bundled import TRAIN_CITIES
from brcl.models import ModelConfig
from brcl.runs.folder import open_run
from brcl.tasks import EvalConfig
from brcl.training.batches import Batches
from tests.samples import SMALL_DATA, SMALL_TRAIN, channels, random_csi, same_weights

NAME, MODEL = "bundled/any_array", ModelConfig(any_array=True)
RNG = np.random.default_rng(0)
SHAPES = [(1, 1, 4), (1, 1, 128), (600, 9, 5)]
SHAPES += [
    (int(RNG.integers(1, 70)), int(RNG.integers(1, 9)), int(RNG.integers(4, 129)))
    for _ in range(12)
]


@pytest.fixture(scope="module")
def encoder():
    return brcl.load_encoder(NAME).requires_grad_(False)


@pytest.fixture(scope="module")
def city():
    return open_csi("bundled/san_francisco")


def links(city, shape, count=6):
    system = System(num_subcarriers=shape[0], num_rx=shape[1], num_tx=shape[2])
    return synthesize(torch.from_numpy(city.paths(np.arange(count) * (9000 // count))), system)


def change(a, b):
    return ((a - b).norm(dim=1) / b.norm(dim=1)).max()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_any_shape_unit_phase_or_batch_gives_the_same(encoder, city, shape):
    csi = torch.cat([links(city, shape), random_csi(2, *shape)])
    u = encoder(csi)
    assert u.shape == (8, 256)
    assert change(u.roll(1, 0), u) > 0.1
    for factor in (1e-9, 1e9, -0.6 + 0.8j):
        assert change(encoder(factor * csi), u) < 1e-3
    assert change(torch.cat([encoder(sample[None]) for sample in csi]), u) < 1e-4


def test_the_numbers_mean_the_same_at_another_shape(encoder, city):
    first, second = (
        torch.nn.functional.normalize(encoder(links(city, s, 100)))
        for s in ((32, 4, 32), (5, 1, 24))
    )
    similar = first @ second.T
    assert similar.diagonal().median() > 0.8 > 0.2 > similar.median()


def test_no_samples_and_a_zero_sample_are_no_error(encoder):
    assert encoder(random_csi(0, 3, 2, 8)).shape == (0, 256)
    assert encoder(0 * random_csi(2, 3, 2, 8)).isfinite().all()


def test_what_lies_outside_the_contract_is_named(encoder, command):
    for num_tx in (3, 129):
        with pytest.raises(BRCLError, match="linear array of 4 to 128 tx antennas"):
            encoder(random_csi(2, 3, 2, num_tx))
    np.save("h.npy", channels(30, 16))
    own = ["source=h.npy", "layout=sample,tx", "system.tx_rows=4"]
    for call in (
        ["embed", f"run={NAME}", *own],
        ["fit", f"run={NAME}", *own, "labels=y.npy"],
        ["linear_probe", f"run={NAME}", "data.system.tx_rows=4", "data.max_train=50"],
        ["pretrain", "model=any_array", "data.system.tx_rows=4", "data.max_train=50"],
    ):
        np.save("y.npy", np.linspace(0, 1, 30))
        assert "a planar array of 4 rows" in command(*call).error
    assert not Path("runs").exists()


def test_the_shipped_run_is_small_and_has_seen_only_the_training_cities():
    run = open_run(NAME)
    assert (run.folder / "encoder.safetensors").stat().st_size < 2e6
    assert tuple(source.path for source in run.data.train) == TRAIN_CITIES


@pytest.mark.parametrize(
    ("system", "labels", "snr_db", "least"),
    [(System(16, 2, num_subcarriers=12), 300, None, 0.96), (System(), 3000, -20, 0.95)],
)
def test_it_selects_beams_in_san_francisco(system, labels, snr_db, least):
    data = DataConfig(system=system, max_train=labels, max_test=1000)
    assert (
        brcl.evaluate(NAME, data, EvalConfig(["beam"], [1], [], snr_db=[snr_db])).value.item()
        >= least
    )


def test_sources_of_different_shapes_train_one_encoder(tmp_path):
    data = DataConfig(
        [channels(64, 3, 2, 8), channels(32, 1, 1, 21, seed=1)],
        validation_fraction=0,
        test_fraction=0.01,
    )
    batches = Batches(load_splits(data, one_shape=False), data, Augment(), 8, 0, any_array=True)
    epoch = [batches.at(step, torch.device("cpu")).csi for step in range(11)]
    assert {csi.shape[1:] for csi in epoch[:3]} == {(3, 2, 8), (1, 1, 21)}
    assert len({sample[0, 0, 0].item() for csi in epoch for sample in csi}) == 88
    run = brcl.pretrain(tmp_path / "run", data=data, model=MODEL, train=SMALL_TRAIN)
    assert run.encoder()(random_csi(2, 5, 3, 7)).shape == (2, 256)
    with pytest.raises(BRCLError, match="model=any_array takes several shapes"):
        brcl.pretrain(tmp_path / "cnn", data=data, train=SMALL_TRAIN)


def test_random_systems_follow_from_the_seed_and_need_this_model(tmp_path):
    recipe = {"data": SMALL_DATA, "augment": Augment(random_system=True), "train": SMALL_TRAIN}
    first, again = (
        brcl.pretrain(tmp_path / name, model=MODEL, **recipe).encoder() for name in "ab"
    )
    assert same_weights(first, again)
    with pytest.raises(BRCLError, match="needs model=any_array"):
        brcl.pretrain(tmp_path / "cnn", **recipe)
    with pytest.raises(BRCLError, match="AE needs a network for one shape"):
        brcl.pretrain(tmp_path / "ae", "ae", model=MODEL, **recipe)


@pytest.mark.parametrize("num_tx", [5, 32, 33, 128])
def test_the_first_spectrum_is_the_power_of_each_beam(encoder, num_tx):
    csi = random_csi(2, 3, 2, num_tx)
    power = torch.fft.fft(csi, 128).abs().square().sum((1, 2))
    low, high = power.aminmax(dim=1, keepdim=True)
    expected = (power - low) / (1.01 * high - low)
    torch.testing.assert_close(encoder.transform(csi)[0][:, 0], expected, rtol=0, atol=1e-4)
