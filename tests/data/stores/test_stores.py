import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import brcl
from brcl import BRCLError
from brcl.augment import Augment
from brcl.data import DataConfig, Source, System, load_splits, open_csi
from brcl.data.preparing import prepare_source
from brcl.descriptors import GainStats
from tests.samples import SMALL_DATA, SMALL_SYSTEM, SMALL_TRAIN, random_csi, random_rays, write_v4


def prepare(path, **settings):
    return prepare_source(Source(path), DataConfig(**settings))


@pytest.fixture
def full_disk(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=100)
    return lambda: monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)


def test_a_store_holds_its_source_and_is_written_once(tmp_path):
    city = write_v4(tmp_path, random_rays())
    store = prepare(city)
    written = (store.folder / "paths.bin").stat().st_mtime_ns
    assert torch.equal(open_csi(store.folder)[:], open_csi(city)[:])
    assert (prepare(city).folder / "paths.bin").stat().st_mtime_ns == written


def test_a_changed_source_or_setting_gets_a_new_store(tmp_path):
    path, layout = tmp_path / "h.npy", "sample,rx,tx"
    np.save(path, random_csi(6, 1, 3, 3).numpy()[:, 0])
    first, before = prepare(path, layout=layout).data[:], path.stat()
    assert torch.equal(prepare(path, layout="sample,tx,rx").data[:], first.mT)
    np.save(path, 2 * first.numpy()[:, 0])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert torch.equal(prepare(path, layout=layout).data[:], 2 * first)

    city = write_v4(tmp_path / "city", random_rays())
    counts = [prepare(city, system=System(max_paths=n)).manifest["num_paths"] for n in (3, 1)]
    assert counts == [30, 10]


def test_a_store_serves_other_arrays_but_not_other_paths(tmp_path):
    city = write_v4(tmp_path, random_rays())
    folder = prepare(city).folder
    assert torch.equal(*(open_csi(source, system=SMALL_SYSTEM)[:] for source in (folder, city)))
    with pytest.raises(BRCLError, match="max_paths"):
        open_csi(folder, system=System(max_paths=2))


def test_a_store_past_the_free_disk_is_refused(tmp_path, full_disk):
    np.save(tmp_path / "h.npy", random_csi(6, 2, 3, 4).numpy())
    full_disk()
    with pytest.raises(BRCLError, match=r"1\.2 kB.*100\.0 B"):
        prepare(tmp_path / "h.npy", layout="sample,subcarrier,rx,tx", store_dir=tmp_path / "s")
    assert all(path.suffix == ".lock" for path in (tmp_path / "s").iterdir())


def test_a_store_of_format_1_opens(tmp_path):
    manifest = {"format_version": 1, "name": "a", "kind": "paths", "num_links": 1, "num_paths": 1}
    manifest |= {"carrier_hz": 3.5e9, "system": {"num_tx": 2, "num_rx": 1, "num_subcarriers": 1}}
    (tmp_path / "store.json").write_text(json.dumps(manifest))
    np.array([3, np.pi / 2, 0, np.pi / 2, np.pi / 2, 0, 0], "<f4").tofile(tmp_path / "paths.bin")
    np.array([1, 0, 0], "<i4").tofile(tmp_path / "links.bin")
    assert open_csi(tmp_path)[0].flatten().tolist() == pytest.approx([3j, -3j], abs=1e-5)

    (tmp_path / "paths.bin").write_bytes(b"cut")
    with pytest.raises(BRCLError, match=r"paths\.bin.* 3 .* 28"):
        open_csi(tmp_path)
    (tmp_path / "store.json").write_text(json.dumps(manifest | {"format_version": 3}))
    with pytest.raises(BRCLError, match=r"version 3"):
        open_csi(tmp_path)


@pytest.mark.parametrize("method", ["brcl", "dbrcc"])
def test_the_exact_cache_gives_the_same_loss(tmp_path, monkeypatch, method):
    def first_loss(cache):
        data, train = replace(SMALL_DATA, cache=cache), replace(SMALL_TRAIN, steps=1)
        return brcl.pretrain(tmp_path / cache, method, data=data, train=train).log().loss[0]

    on_the_fly = first_loss("none")
    monkeypatch.delattr("brcl.methods.distances.beam_response_distance")
    assert first_loss("exact") == pytest.approx(on_the_fly, rel=1e-5)


def test_the_cache_states_its_size_and_its_error(tmp_path, command):
    write_v4(tmp_path / "city", random_rays(50))
    done = command("prepare", "data.train=[city]", "data.cache=compressed", "data.store_dir=s")
    assert "825.6 kB" in done.out and "top-16" in done.out
    assert sum(p.stat().st_size for p in tmp_path.glob("s/descriptors-*/*.bin")) == 825_600


def test_settings_that_would_make_the_cache_wrong_are_refused(tmp_path, full_disk):
    city = write_v4(tmp_path / "city", random_rays(50, seed=7))
    data = DataConfig(train=[city], system=SMALL_SYSTEM, cache="exact")
    with pytest.raises(BRCLError, match=r"data\.cache=none"):
        brcl.pretrain(
            tmp_path / "run", data=data, augment=Augment(orientation=True), train=SMALL_TRAIN
        )
    with pytest.raises(BRCLError, match="cache_terms=5"):
        brcl.pretrain(
            tmp_path / "run",
            data=replace(data, cache="compressed", cache_terms=5),
            train=SMALL_TRAIN,
        )
    full_disk()
    with pytest.raises(BRCLError, match=r"100\.0 B"):
        brcl.pretrain(tmp_path / "run", data=data, train=SMALL_TRAIN)
    assert not (tmp_path / "run").exists()


def test_gains_are_kept_and_serve_every_seed(tmp_path, monkeypatch):
    city = write_v4(tmp_path / "city", random_rays(200))
    config = DataConfig(train=[city], system=SMALL_SYSTEM, store_dir=tmp_path / "s")
    load_splits(config).gain_stats()
    splits = load_splits(config, seed=1)
    expected = GainStats.fit(splits.train[:])
    monkeypatch.delattr("brcl.data.stores.cache.split_power")
    torch.testing.assert_close(splits.gain_stats().state_dict(), expected.state_dict())


def test_gains_are_not_kept_for_a_small_share_or_on_a_full_disk(tmp_path, full_disk):
    city = write_v4(tmp_path / "city", random_rays(200))
    config = DataConfig(train=[city], system=SMALL_SYSTEM, store_dir=tmp_path / "s")
    few, most = load_splits(replace(config, max_train=10)), load_splits(config)
    for splits in (few, most):
        expected = GainStats.fit(splits.train[:])
        torch.testing.assert_close(splits.gain_stats().state_dict(), expected.state_dict())
        full_disk()
    assert not list(tmp_path.glob("s/gains-*"))
