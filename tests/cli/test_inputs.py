"""Command lines, folders and files as people really have them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import brcl
from brcl.data import open_csi
from brcl.data.inspection import survey
from brcl.evaluation.results import read_results
from brcl.runs.folder import open_run
from tests.samples import channels

OWN = ["data.layout=tx,rx,subcarrier,sample", "train.steps=2", "train.batch_size=8"]
H = channels(60, 3, 2, 8)


def own_file(name="h.npy", csi=H):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    np.save(name, csi.T)


def config_of(command, *overrides):
    return OmegaConf.create(command(*overrides, "--cfg", "job").out)


@pytest.mark.parametrize(
    "path",
    [
        "2024_01_05",
        "1e3",
        "007",
        "true",
        "é (v2)/snr=10",
        "[a] b/{c}",
        "it's",
        "a'b\"c",
        "~/x",
        "d/*.npy",
        "C:\\x\\h",
        r"\\nas\lab\runs",
        r"\\wsl$\Ubuntu\home\runs",
        r"D:\csi\[2024]\runs",
        r"D:\(old)\runs",
        ".\\chicago\\",
    ],
)
def test_a_path_is_taken_as_typed(command, path):
    sources = [
        f"data.train=[{path}, b]",
        f"data.test=[{{path:{path},key:0,layout:[sample,3,tx:2*rx]}}]",
    ]
    config = config_of(command, "evaluate", f"run={path}", f"out={path},x", *sources)
    assert (config.run, config.out, config.data.train) == (path, f"{path},x", [path, "b"])
    assert config.data.test == [{"path": path, "key": "0", "layout": ["sample", "3", "tx:2*rx"]}]


def test_the_quoting_of_hydra_still_works(command):
    overrides = ["run='a, b'", "out=null", 'data.train=["x,y",a\\ b]', "data.store_dir=s${seed}"]
    config = config_of(command, "evaluate", *overrides, "seed=3")
    assert (config.run, config.out, config.data.train) == ("a, b", None, ["x,y", "a b"])
    assert config.data.store_dir == "s3"


def test_odd_paths_train_and_embed_with_the_layout_of_the_run(command, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    own_file(name := "données [v2]/snr=10.npy")
    assert not command("pretrain", f"data.train=[~/{name}]", *OWN, "out=2024_01_05").error
    assert not command("embed", "run=2024_01_05", f"source={name}", "out=u.npy").error
    expected = brcl.load_encoder("2024_01_05")(torch.from_numpy(H))
    torch.testing.assert_close(torch.from_numpy(np.load("u.npy")), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_project_that_moved_resumes_and_evaluates(command, tmp_path, monkeypatch, move):
    own_file("before/data/h.npy"), own_file("before/data/t.npy", channels(9, 3, 2, 8, seed=1))
    call = ["pretrain", "data.train=[data/h.npy]", "data.test=[data/t.npy]", *OWN, "out=runs/a"]
    monkeypatch.chdir("before")
    assert not command(*call).error
    assert not command("linear_probe", "run=runs/a").error
    scores = read_results("runs/a")
    move(tmp_path / "before", tmp_path / "after")
    monkeypatch.chdir(tmp_path / "after")
    if move is shutil.copytree:  # and the original goes its own way
        own_file("../before/data/h.npy", 2 * H)
    Path("runs/a/encoder.safetensors").unlink()
    assert "from step 2" in command(*call).out
    monkeypatch.chdir(tmp_path)
    assert not command("linear_probe", "run=after/runs/a").error
    assert read_results("after/runs/a").equals(scores)
    own_file("after/data/h.npy", 3 * H)
    assert open_run("after/runs/a").data.train[0].path == str(tmp_path / "after/data/h.npy")


def test_a_tab_in_a_yaml_file_is_named_with_its_line(command):
    Path("conf/method").mkdir(parents=True)
    Path("conf/method/mine.yaml").write_text("alpha: 0.5\n\tk: 8\n")
    assert "mine.yaml, line 2" in command("pretrain", "--config-dir", "conf", "method=mine").error


def test_the_cache_folder_of_the_system_is_used_and_earlier_stores_are_found(command, monkeypatch):
    own_file(), own_file("new.npy", 2 * H)
    monkeypatch.delenv("BRCL_HOME"), monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert ".cache/brcl/h-" in command("prepare", "data.train=[h.npy]", OWN[0]).out
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("scratch").absolute()))
    out = command("prepare", "data.train=[h.npy,new.npy]", OWN[0]).out
    assert ".cache/brcl/h-" in out
    assert "scratch/brcl/new-" in out


@pytest.mark.parametrize(
    ("sep", "decimal", "encoding"),
    [(";", ",", "cp1252"), ("\t", ".", "utf-16"), (",", ",", "utf-8-sig")],
)
def test_results_from_a_spreadsheet_lose_no_row_and_no_note(
    command, small_run, sep, decimal, encoding
):
    probe = ["linear_probe", f"run={small_run.folder}", "out=."]
    command(*probe)
    before = read_results(".")
    rows = pd.concat([before.assign(method="earlier"), before]).assign(Comment="à vérifier; 2,5")
    table = rows.rename(columns=str.title).to_csv(sep=sep, decimal=decimal, index=False)
    Path("results.csv").write_text(f"My scores\n\n{table}{sep * 11}\nsee the mail\n", encoding)
    assert read_results(".").equals(rows.drop(columns="Comment").reset_index(drop=True))
    assert not command(*probe).error
    text = Path("results.csv").read_text("utf-8-sig")
    assert text.count("à vérifier; 2,5") == len(read_results(".")) == 2 * len(before)
    assert "My scores" in text
    assert "see the mail" in text


def test_inspect_lists_a_file_and_then_surveys_it(command):
    h = (
        H
        / np.sqrt(np.mean(abs(H) ** 2, (1, 2, 3), keepdims=True))
        * np.logspace(-5, -3, 60)[:, None, None, None]
    )
    h[4], h[9, 0, 0, 0] = 0, np.nan
    np.savez("h.npz", H=h, place=np.zeros((60, 2), np.float32), settings={"a": 1})
    listed = command("inspect", "source=h.npz")
    assert not listed.error
    for words in (
        "H (60, 3, 2, 8) complex",
        "place (60, 2) real (float32)",
        "settings (pickled",
        'layout="',
    ):
        assert words in listed.out
    out = command("inspect", "source=h.npz", "layout=sample,subcarrier,rx,tx").out
    for words in (
        "60 samples",
        "-100.0 to -60.0 dB",
        "zero: 1 (samples 4)",
        "infinity: 1 (samples 9)",
    ):
        assert words in out
    assert Path("h_inspect.png").read_bytes().startswith(b"\x89PNG")
    assert "does not fit" in command("inspect", "source=h.npz", "layout=sample,tx").error


def test_the_picture_puts_a_path_at_its_angle_and_delay_and_shows_a_swap():
    delay, angle = (
        np.exp(-2j * np.pi * 3 * np.arange(16) / 16),
        np.exp(1j * np.pi * 0.5 * np.arange(16)),
    )
    h = np.outer(delay, angle)[None]
    right, swapped = (
        survey(open_csi(h, layout=f"sample,{axes}")).mean_power
        for axes in ("subcarrier,tx", "tx,subcarrier")
    )
    assert right[3, 8 + 4] == pytest.approx(1, abs=1e-5)
    assert swapped[12, 8 - 3] == pytest.approx(1, abs=1e-5)


def test_the_select_that_inspect_shows_trains_and_is_remembered(command):
    h = channels(60, 8, 2, 8)
    h[:, [0, 4, 5, 6]], h[..., 7] = 900 - 40j, 0
    own_file(csi=h)
    shown = command("inspect", "source=h.npy", "layout=tx,rx,subcarrier,sample").out
    assert "Subcarriers 0, 4 to 6 are constant" in shown and "tx antenna 7 is zero" in shown
    select = shown.split('select="')[1].partition('"')[0]
    train = ["pretrain", "data.train=[h.npy]", *OWN, "out=run"]
    assert not command(*train, f"data.select={select}").error
    assert "data.select" in command(*train, "data.select=tx!=7").error
    own_file("later.npy", later := channels(5, 8, 2, 8, seed=1))
    assert not command("embed", "run=run", "source=later.npy", "out=u.npy").error
    want = open_run("run").encoder()(torch.from_numpy(later[:, [1, 2, 3, 7]][..., :7]))
    torch.testing.assert_close(torch.from_numpy(np.load("u.npy")), want, rtol=1e-4, atol=1e-5)
    listed = config_of(command, "pretrain", "data.train=[{path:h.npy,select:[tx!=0,2:4]}]")
    assert brcl.data.Source(**OmegaConf.to_container(listed.data.train[0])).select == "tx!=0,2:4"
