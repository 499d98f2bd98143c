"""Other people's data and readers. BRCL_TEST_DATA names the folder; see docs/architecture.md."""

import numpy as np
import pandas as pd
import pytest
import torch

from brcl.data import System, open_csi

QUICK = ["data.max_train=200", "data.max_test=100", "train.steps=2", "train.batch_size=8"]


def assert_same_links(ours, theirs):
    """``theirs`` is (users, rx, tx, subcarriers), with zeros where a user has no path."""
    theirs = torch.from_numpy(theirs).permute(0, 3, 1, 2)
    theirs = theirs[theirs.flatten(1).any(1)]
    assert ours.shape == theirs.shape
    error, peak = ((x.abs().flatten(1).amax(1)) for x in (ours - theirs, theirs))
    assert (error / peak).max() < 1e-4


@pytest.mark.parametrize("city", ["insite_chicago_3p5", "insite_losangeles_3p5"])
@pytest.mark.parametrize(
    "system",
    [
        System(),
        System(8, 2, tx_rotation_deg=(10, -25, 130), rx_rotation_deg=(-40, 15, 70)),
        System(12, 4, 3, 2, (0, 20, -60), num_subcarriers=5, subcarrier_stride=3),
    ],
    ids=["paper", "rotated", "planar"],
)
def test_v4_channels_equal_those_of_deepmimo(real_data, tmp_path, monkeypatch, city, system):
    import deepmimo

    folder = real_data / "deepmimo_v4" / city
    (tmp_path / "deepmimo_scenarios").mkdir()
    (tmp_path / "deepmimo_scenarios" / city).symlink_to(folder)
    monkeypatch.chdir(tmp_path)
    grid = system.num_subcarriers * system.subcarrier_stride
    params = deepmimo.ChannelParameters()
    params.bs_antenna.shape = np.array([system.num_tx // system.tx_rows, system.tx_rows])
    params.ue_antenna.shape = np.array([system.num_rx // system.rx_rows, system.rx_rows])
    params.bs_antenna.rotation = np.array(system.tx_rotation_deg)
    params.ue_antenna.rotation = np.array(system.rx_rotation_deg)
    params.ofdm.subcarriers, params.ofdm.bandwidth = grid, grid * 30e3
    params.ofdm.selected_subcarriers = np.arange(0, grid, system.subcarrier_stride)
    params.num_paths = 20
    loaded = deepmimo.load(city)
    parts = [part for part in getattr(loaded, "datasets", [loaded]) if part.n_ue > 3]
    theirs = [part.trim(idxs=part.get_idxs("active")).compute_channels(params) for part in parts]
    assert_same_links(open_csi(folder, system=system)[:], np.concatenate(theirs))


def test_v3_channels_equal_those_of_deepmimov3(real_data, monkeypatch):
    import DeepMIMOv3

    # All users. The package's own lookup makes float indices of this scenario's grid.
    monkeypatch.setattr("DeepMIMOv3.generator.find_users_from_rows", lambda _: np.arange(6192))
    folder = real_data / "deepmimo_v3" / "city_12_fortworth"
    params = DeepMIMOv3.default_params()
    params.update(dataset_folder=str(folder.parent), scenario=folder.name, num_paths=20)
    params.update(active_BS=np.array([1, 2, 3]), enable_BS2BS=False)
    params["bs_antenna"]["shape"], params["ue_antenna"]["shape"] = (
        np.array([8, 1]),
        np.array([2, 1]),
    )
    params["OFDM"].update(
        subcarriers=4, selected_subcarriers=np.arange(4), bandwidth=4 * 30e3 / 1e9
    )
    theirs = np.concatenate([bs["user"]["channel"] for bs in DeepMIMOv3.generate_data(params)])
    assert_same_links(open_csi(folder, system=System(8, 2, num_subcarriers=4))[:], theirs)


def test_v3_denver_equals_its_v4_repack(real_data):
    old = open_csi(real_data / "deepmimo_v3/city_18_denver")
    new = open_csi(real_data / "deepmimo_v4/city_18_denver_v3repack")
    assert_same_links(old[:], new[:].permute(0, 2, 3, 1).numpy())


@pytest.mark.parametrize(
    ("train", "test", "links"),
    [
        ("deepmimo_v4/insite_chicago_3p5", "deepmimo_v4/insite_losangeles_3p5", (1737, 2271)),
        ("deepmimo_v3/city_11_santaclara", "deepmimo_v3/city_12_fortworth", (6922, 3275)),
        ("deepmimo_v3/city_15_indianapolis", "deepmimo_v3/city_18_denver", (9762, 3975)),
        ("deepmimo_v4/city_18_denver_v3repack", None, (3975,)),
        ("arrays/BERLIN_UMA_LOS.mat", None, (2048,)),
    ],
)
def test_it_prepares_pretrains_and_probes(real_data, command, train, test, links):
    data = [f"data.train=['{real_data / train}']", "data.key=H", "data.layout=tx,sample"]
    data += [f"data.test=['{real_data / test}']"] if test else []
    summary = command("prepare", *data, *QUICK[:2]).out
    assert all(f"{count:,} links kept" in summary for count in links)
    assert not command("pretrain", *data, *QUICK, "out=run").error
    probed = command("linear_probe", "run=run", "label_fractions=[1]")
    assert ("no cross-city test" in probed.out) == (test is None)
    results = pd.read_csv("run/results.csv")
    assert set(results.test_set) == {test.split("/")[1] if test else "held_out"}
    assert results.value.between(0.1, 1).all()
