"""The 3GPP sources, against Sionna itself."""

import json
import os
import pickle
import random
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pydantic
import pytest
import torch

from brcl import BRCLError
from brcl.beamforming import beam_gains, dft_codebook
from brcl.data import DataConfig, Draw, Panel, Source, System, load_splits, open_csi
from brcl.data.channel.tr38901 import borrowed_sionna, drop_seed
from brcl.data.preparing import prepare_source
from brcl.data.stores import drawing
from brcl.tasks.user_selection import draw_pools
from tests.samples import channels

needs_sionna = pytest.mark.skipif(not find_spec("sionna"), reason="needs the extra 3gpp")

SMALL = Draw(links=40, num_subcarriers=4, tx_columns=3, num_rx=2, users_per_drop=8)
SIONNA = "sample,sample,rx,sample,tx_pol:{}*tx_column:{}*tx_row:{},0,subcarrier"


@pytest.fixture
def phy():
    with borrowed_sionna() as module:
        yield module


@needs_sionna
@pytest.mark.parametrize(("vertical", "horizontal"), [(0, 0), (1, 2), (3, 5), (1, 7)])
def test_a_direct_path_gets_the_beam_that_the_antenna_positions_predict(phy, vertical, horizontal):

    models, carrier_hz = phy.channel.tr38901, 3.5e9
    station = models.PanelArray(4, 8, "dual", "cross", "38.901", carrier_hz)
    user = models.PanelArray(1, 1, "dual", "VH", "omni", carrier_hz)
    # Rows are counted from the top, so vertical beam 1 looks down.
    y, z = (2 * horizontal / 8 + 1) % 2 - 1, -((2 * vertical / 4 + 1) % 2 - 1)
    direction = torch.tensor([np.sqrt(1 - y * y - z * z), y, z], dtype=torch.float32)
    channel = models.UMa(carrier_hz, "low", user, station, "downlink")
    places = torch.tensor([0, 0, 80.0]) + 100 * direction, torch.tensor([0, 0, 80.0])
    still, outdoors = torch.zeros(1, 1, 3), torch.zeros(1, 1, dtype=torch.bool)
    phy.config.seed = 0
    channel.set_topology(*(p[None, None] for p in places), still, still, still, outdoors, los=True)
    channel._lsp.k_factor = torch.full_like(channel._lsp.k_factor, 1e8)  # the direct path alone
    h = phy.channel.cir_to_ofdm_channel(torch.zeros(1), *channel(1, 1.0))

    data = open_csi(h, layout=SIONNA.format(2, 8, 4))
    beam = 8 * vertical + horizontal
    steering = torch.exp(2j * np.pi * carrier_hz / 299_792_458 * (station.ant_pos @ direction))
    for polarisation, antennas in enumerate((station.ant_ind_pol1, station.ant_ind_pol2)):
        matched = h[0, 0, :, 0, antennas, 0, 0] @ steering[antennas].conj()
        true_gain = matched.abs().square().sum() / 32
        own = open_csi(data, select=f"tx_pol={polarisation}")
        gains = beam_gains(own[:], dft_codebook(own.panel))[0]
        assert gains.argmax() == beam and gains[beam] / true_gain == pytest.approx(1, abs=1e-3)
    gains = beam_gains(data[:], dft_codebook(data.panel))[0]
    assert gains[beam] / h.abs().square().sum() == pytest.approx(1, abs=1e-3)


@needs_sionna
@pytest.mark.parametrize("name", ["uma", "umi", "cdl-c"])
def test_our_links_equal_those_of_a_direct_call(phy, name):
    draw = replace(SMALL, links=16, seed=5, carrier_hz=28e9, sector_deg=0, delay_spread_s=3e-7)
    data = open_csi(f"3gpp/{name}", draw=draw)

    models = phy.channel.tr38901
    user = models.PanelArray(1, 1, "dual", "VH", "omni", 28e9)
    station = models.PanelArray(2, 3, "dual", "cross", "38.901", 28e9)
    phy.config.seed = drop_seed(f"3gpp/{name}", 5, drop=1)
    if name == "cdl-c":
        response = models.CDL("C", 3e-7, 28e9, user, station, "downlink")(8, 1, 1.0)
        assert data.labels is None
    else:
        channel = {"uma": models.UMa, "umi": models.UMi}[name](
            28e9, "low", user, station, "downlink"
        )
        topology = phy.channel.gen_single_sector_topology(1, 8, name)
        channel.set_topology(*topology)
        response = channel(1, 1.0)
        np.testing.assert_array_equal(data.labels[8:, :3], topology[0][0])
        np.testing.assert_array_equal(data.labels[8:, 3], channel._scenario.los[0, 0])
    h = phy.channel.cir_to_ofdm_channel(phy.channel.subcarrier_frequencies(4, 360e3), *response)
    direct = open_csi(h, layout=SIONNA.format(2, 3, 2))
    peaks = direct[:].abs().amax((1, 2, 3), keepdim=True)
    torch.testing.assert_close(data[8:] / peaks, direct[:] / peaks, atol=1e-5, rtol=0)
    assert data.panel == direct.panel == Panel(2, 3, 2)
    assert data.stations.tolist() == [0] * 8 + [1] * 8


@needs_sionna
@pytest.mark.parametrize(("profile", "spread_s"), [("a", 3e-8), ("c", 3e-7)])
def test_a_cdl_profile_has_the_delay_spread_that_was_asked_for(profile, spread_s):
    spacing_hz = 0.01 / spread_s
    draw = Draw(1024, num_subcarriers=2, subcarrier_spacing_hz=spacing_hz, tx_rows=1, tx_columns=1)
    draw = replace(draw, tx_pattern="omni", num_rx=2, users_per_drop=1024, delay_spread_s=spread_s)
    low, high = open_csi(f"3gpp/cdl-{profile}", draw=draw)[:].cdouble().unbind(1)
    correlation = (low * high.conj()).sum().abs() / (low.norm() * high.norm())
    # Over a narrow band, the correlation is 1 - (2 pi spacing spread)^2 / 2.
    found_s = (2 * (1 - correlation)).sqrt().item() / (2 * np.pi * spacing_hz)
    assert found_s == pytest.approx(spread_s, rel=0.05)


@needs_sionna
def test_the_users_of_a_cdl_profile_spread_over_the_sector():
    def best_beams(sector_deg):
        draw = replace(SMALL, tx_rows=1, tx_columns=8, users_per_drop=40, sector_deg=sector_deg)
        data = open_csi("3gpp/CDL-D", draw=draw)
        return {*beam_gains(data[:], dft_codebook(data.panel)).argmax(1).tolist()}

    assert best_beams(0) == {0} and best_beams(60) == {6, 7, 0, 1, 2}


@needs_sionna
@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_a_draw_goes_on_where_it_stopped_and_is_made_once(tmp_path, monkeypatch, stop):
    whole, drawn, draw_drop = open_csi("3gpp/uma", draw=SMALL), [], drawing.draw_drop

    def stopping(phy, model, draw, drop):
        drawn.append(drop)
        if drawn == [0, 1, 2]:
            with next(tmp_path.glob(".partial-*/csi.bin")).open("ab") as file:
                file.write(bytes(8 * 96 * 8 + 5))  # a drop without its labels, and a torn link
            raise stop
        return draw_drop(phy, model, draw, drop)

    monkeypatch.setattr(drawing, "draw_drop", stopping)
    config = DataConfig(store_dir=tmp_path, draw=SMALL)
    with pytest.raises(BRCLError if stop is OSError else stop):
        prepare_source(Source("3gpp/uma"), config)
    for _ in range(2):
        data = prepare_source(Source("3gpp/uma"), config).data
        assert torch.equal(data[:], whole[:]) and np.array_equal(data.labels, whole.labels)
    assert drawn == [0, 1, 2, 2, 3, 4] and not [*tmp_path.glob(".partial-*")]


@needs_sionna
def test_the_seed_decides_the_links_and_fewer_links_are_the_first():
    whole = open_csi("3gpp/uma", draw=SMALL)
    assert torch.equal(open_csi("3gpp/uma", draw=replace(SMALL, links=11))[:], whole[:11])
    other = open_csi("3gpp/uma", draw=replace(SMALL, links=8, seed=1))
    assert not np.isin(other.labels[:, 0], whole.labels[:, 0]).any()
    assert len(np.unique(whole.labels[:, 0])) == 40
    assert torch.equal(pickle.loads(pickle.dumps(whole))[:], whole[:])


@needs_sionna
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("others", [[], [channels(30, 4, 2, 12)]], ids=["alone", "mixed"])
def test_no_drop_lies_on_both_sides_of_a_split(seed, others):
    layout = "sample,subcarrier,rx,tx_pol:2*tx_row:2*tx_column:3"
    config = DataConfig(["3gpp/uma", *others], layout=layout, draw=SMALL, validation_fraction=0.1)
    splits = load_splits(config, seed)
    rows = [own.rows for own in (splits.train, splits.validation, *splits.test)]
    drops = [{*(own[own < 40] // 8)} for own in rows]
    assert all(map(len, rows)) and sorted(np.concatenate(rows)) == [*range(40 + 30 * len(others))]
    assert sum(map(len, drops)) == 5


@needs_sionna
def test_sets_of_users_come_from_one_drop_and_a_test_draws_only_what_it_uses():
    splits = load_splits(DataConfig(["3gpp/uma"], ["3gpp/umi"], draw=SMALL, max_test=16))
    assert len(splits.test_stores[0].data) == 16
    sets = draw_pools(splits.train, 6, 4, torch.Generator().manual_seed(0)).numpy()
    assert np.ptp(splits.train.rows[sets] // 8, axis=(1, 2)).max() == 0


@needs_sionna
def test_a_store_of_links_opens_by_its_folder_and_knows_its_users_under_another_panel():
    store = prepare_source(Source("3gpp/uma", draw=SMALL), DataConfig())
    assert json.loads((store.folder / "store.json").read_text())["format_version"] == 2
    data = open_csi(store.folder, select="tx_row=0")
    assert data.panel == Panel(1, 3, 2) and np.array_equal(data.drops, store.data.drops)
    with pytest.raises(BRCLError, match="3gpp/uma"):
        other = Source("3gpp/uma", draw=replace(SMALL, links=8, carrier_hz=2e9))
        load_splits(DataConfig([store.folder], [other]))


@needs_sionna
def test_settings_that_cannot_work_are_named():
    with pytest.raises(BRCLError, match="users_per_drop"):
        load_splits(DataConfig(["3gpp/uma"], draw=replace(SMALL, links=8)))
    with pytest.raises(BRCLError, match="bundled/munich"):
        system = System(12, 2, num_subcarriers=4)
        with pytest.warns(UserWarning, match="system.max_paths"):
            system = replace(system, max_paths=3)
            load_splits(DataConfig(["3gpp/uma"], ["bundled/munich"], draw=SMALL, system=system))


def test_bad_input_is_refused_before_anything_is_drawn():
    with pytest.raises(BRCLError, match=r"data\.test=\[\]"):
        load_splits(DataConfig(["3gpp/uma"], ["3gpp/uma"]))
    with pytest.raises(BRCLError, match="3gpp/cdl-e"):
        open_csi("3gpp/cdl-f")
    with pytest.raises(BRCLError, match="tx_pol"):
        open_csi(channels(6, 4, 2, 12), draw=SMALL)
    with pytest.warns(UserWarning, match="data=3gpp"):
        load_splits(DataConfig([channels(6, 4, 2, 12)], draw=SMALL))
    for wrong in ({"carrier_hz": 3.5}, {"tx_pols": 3}, {"users_per_drop": 10**6}, {"links": 0}):
        with pytest.raises(pydantic.ValidationError, match=next(iter(wrong))):
            Draw(**wrong)


def test_a_folder_of_that_name_is_still_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "3gpp/uma").mkdir(parents=True)
    np.save("3gpp/uma/h.npy", channels(6, 4, 2, 12))
    splits = load_splits(DataConfig(["3gpp/uma"], layout="sample,subcarrier,rx,tx"))
    assert len(splits.train_stores[0].data) == 6


def test_without_sionna_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(BRCLError, match=r"brcl\[3gpp\]"):
        open_csi("3gpp/umi", draw=replace(SMALL, seed=99))


@needs_sionna
def test_the_callers_own_sionna_and_random_state_stay(phy):
    def numbers():
        own = torch.rand(1, generator=phy.config.torch_rng()).item(), phy.config.np_rng.random()
        return *own, torch.rand(1).item(), random.random()

    found = []
    for draws in (False, True):
        phy.config.seed, phy.config.precision = 7, "double"
        random.seed(7)
        numbers()
        if draws:
            open_csi("3gpp/umi", draw=replace(SMALL, links=8, seed=98))
        found.append((numbers(), phy.config.seed, phy.config.precision))
    assert found[0] == found[1]


@needs_sionna
def test_the_first_import_of_sionna_leaves_the_process_as_it_was(tmp_path):
    program = """
import os, sys, warnings, torch
from brcl.data import Draw, open_csi
state = lambda: (torch.get_rng_state().tolist(), dict(os.environ), list(warnings.filters))
before = state()
assert "sionna" not in sys.modules
open_csi("3gpp/uma", draw=Draw(links=2, users_per_drop=2))
assert state() == before
"""
    environment = os.environ | {"BRCL_HOME": str(tmp_path)}
    environment.pop("TORCHINDUCTOR_CACHE_DIR", None)
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)


def test_links_are_drawn_beside_a_gpu_whose_driver_is_too_old(tmp_path, monkeypatch):
    def start_cuda():
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setenv("BRCL_HOME", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)  # NVML still counts the card
    monkeypatch.setattr(torch.cuda.random, "_lazy_init", start_cuda)
    assert len(open_csi("3gpp/cdl-a", draw=Draw(links=2, users_per_drop=2))) == 2
