import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import brcl
from brcl import BRCLError
from brcl.data import open_csi
from brcl.predictors.encoders import sparser_domain
from brcl.runs.folder import open_run
from brcl.training import TrainConfig
from brcl.training.batches import Batches
from tests.samples import SMALL_DATA, SMALL_SYSTEM, SMALL_TRAIN, same_weights

pytestmark = pytest.mark.filterwarnings("ignore:The control")

SHORT = TrainConfig(steps=3, batch_size=32)


def first(values, count):
    return dict(enumerate(values[:count]))


def error(predictor, room, rows=slice(300, None)):
    return np.linalg.norm(predictor(room.csi[rows]).numpy() - room.places[rows], axis=1).mean()


def test_it_pretrains_locates_and_estimates_its_own_error(room, tmp_path, capsys):
    train = TrainConfig(steps=60, batch_size=32)
    labels = first(room.places, 100)
    predictor = brcl.fit(room.csi[:300], labels, train=train, out=tmp_path, features="encoder")
    assert "pretraining: 100%" in capsys.readouterr().err
    report = predictor.report["mean_error"]
    controls = ["mean", "gain", "raw_csi", "magnitudes", "beam_magnitudes", "gram", "untrained"]
    assert report.index.tolist() == ["predictor", *controls]
    assert error(predictor, room) < 0.6 * min(report["mean"], report["untrained"])
    assert report["predictor"] == pytest.approx(error(predictor, room), rel=0.3)
    assert predictor.encoder.config.domain == "antenna"
    assert {"labels.csv", "report.csv", "report.txt", "labels.png", "predictions.png"} < {
        p.name for p in tmp_path.iterdir()
    }


def test_labelled_rows_stay_out_of_pretraining_which_resumes(room, tmp_path, monkeypatch):
    csi, seen, at = room.csi.copy(), [], Batches.at
    csi[[2, 150]] = 0  # so that rows of the store are not rows of the source
    monkeypatch.setattr(Batches, "at", lambda *args: seen.append(at(*args)) or seen[-1])
    with pytest.warns(UserWarning, match="are all zero"):
        once, again = (
            brcl.fit(
                csi,
                first(room.places, 30),
                train=TrainConfig(1, 512),
                groups=first(np.arange(30) % 2, 30),
                out=tmp_path,
                features="encoder",
            )
            for _ in range(2)
        )
    (batch,) = seen
    trained = set(batch.csi[:, 0, 0, 0].tolist())
    assert len(trained) >= 367
    assert not trained & set(csi[:30, 0, 0, 0].tolist())
    assert same_weights(once, again)


def test_the_domain_is_beams_for_a_compact_array_only(room):
    assert sparser_domain(open_csi(room.csi)).domain == "antenna"
    assert sparser_domain(open_csi("bundled/site")).domain == "beam"


def test_shuffled_labels_score_at_chance(room):
    order = np.random.default_rng(0).permutation(120)
    places = brcl.fit(room.csi[:120], room.places[order], encoder="magnitudes").report.mean_error
    assert places.min() > 0.95 * places["mean"]
    assert (
        brcl.fit(room.csi[:120], room.names[order], encoder="magnitudes").report.accuracy.max()
        < 0.63
    )


def test_groups_take_the_flattery_out_of_near_copies(room):
    day = np.arange(20).repeat(4)
    labels = np.random.default_rng(0).normal(size=20)[day]
    random, grouped = (
        brcl.fit(room.csi[day], labels, encoder="magnitudes", groups=g).report.mean_error
        for g in ("none", day)
    )
    assert random["predictor"] < 0.2 * random["mean"]
    assert grouped["predictor"] > 0.8 * grouped["mean"]


def test_a_control_that_wins_is_named_and_can_be_used(room):
    with pytest.warns(UserWarning, match="encoder=magnitudes"):
        beaten = brcl.fit(room.csi[:80], room.places[:80], encoder="raw_csi")
    best = brcl.fit(room.csi[:80], room.places[:80], encoder="magnitudes")
    assert best.report.loc["predictor"].equals(beaten.report.loc["magnitudes"])
    assert "encoder=" not in best.verdict
    assert error(best, room) < 0.5 * error(beaten, room)


def test_the_unit_does_not_matter_but_another_one_later_is_noticed(room):
    gain_db = 20 * np.log10(np.linalg.norm(room.csi[:60, 0, 0], axis=1))
    small, large = (brcl.fit(unit * room.csi[:60], gain_db, encoder="gram") for unit in (1e-9, 1e9))
    assert small(1e-9 * room.csi[60:]).tolist() == pytest.approx(
        large(1e9 * room.csi[60:]).tolist(), abs=1e-2
    )
    with pytest.warns(UserWarning, match="gain=false"):
        small(room.csi)


@pytest.mark.parametrize("classes", [["west", "east"], [7, -2], [False, True]])
def test_classes_come_back_as_they_were_given(room, classes):
    labels = np.array(classes)[(room.places[:, 0] > 5).astype(int)]
    predictor = brcl.fit(room.csi[:80], labels[:80], encoder="magnitudes")
    found = np.asarray(predictor(room.csi[80:]))
    assert found.dtype == labels.dtype
    assert (found == labels[80:]).mean() > 0.9
    with pytest.warns(UserWarning, match="samples 1 are all zero"):
        assert predictor(room.csi[80:82] * [[[[1]]], [[[0]]]]).tolist() == [found[0], None]


@pytest.mark.parametrize("encoder", [None, "bundled/any_array", "gram"])
def test_a_saved_predictor_gives_the_same_values_in_a_new_process(room, tmp_path, encoder):
    predictor = brcl.fit(
        room.csi[:40], room.places[:40], encoder=encoder, train=SHORT, groups=np.arange(40) % 2
    )
    predictor.save(tmp_path / "p.safetensors")
    np.save(tmp_path / "h.npy", room.csi)
    loaded = brcl.load_predictor(tmp_path / "p.safetensors")
    pd.testing.assert_frame_equal(loaded.report, predictor.report)
    assert torch.equal(loaded(room.csi), predictor(room.csi))
    if encoder is None:
        assert list(loaded.report.index[1:4]) == ["encoder", "no_encoder", "no_unlabelled"]
        assert loaded.verdict == predictor.verdict
        code = (
            "import brcl, numpy; "
            "print(brcl.load_predictor('p.safetensors')(numpy.load('h.npy')).tolist())"
        )
        out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
        assert json.loads(out) == predictor(room.csi).tolist()


def test_files_of_another_kind_or_version_are_refused(room, tmp_path, small_run):
    brcl.fit(room.csi[:20], room.places[:20], encoder="gain").save(
        path := tmp_path / "p.safetensors"
    )
    with pytest.raises(BRCLError, match="load_predictor"):
        brcl.load_encoder(path)
    with pytest.raises(BRCLError, match=r"Predictor\.save"):
        brcl.load_predictor(small_run.folder / "encoder.safetensors")
    safetensors.torch.save_file({}, path, {"brcl_predictor": '{"format_version": 9}'})
    with pytest.raises(BRCLError, match="version 9"):
        brcl.load_predictor(path)


def test_the_commands_fit_and_predict_a_row_for_every_sample(command, room):
    new = room.csi[100:140].copy()
    new[3], new[5, 0, 0, 0] = 0, np.inf
    for name, csi in (("h", room.csi[:100]), ("new", new)):
        np.savez(f"{name}.npz", H=csi[:, 0, 0].T, noise=csi[:9, 0, 0])
    pd.DataFrame({"Room": room.names[:100]}).to_csv("rooms.csv", index=False)
    fitted = command(
        "fit",
        "source=h.npz",
        "key=H",
        "layout=tx,sample",
        "labels=rooms.csv",
        "encoder=magnitudes",
        "out=007",
    )
    assert all(words in fitted.out for words in ("Device: cpu", "majority", "macro_f1"))
    assert not command("predict", "run=007", "source=new.npz", "out=p.csv").error
    table = pd.read_csv("p.csv")
    assert table["index"].tolist() == list(range(40))
    assert table.index[table.Room.isna()].tolist() == [3, 5]
    assert set(table.Room.dropna()) == {"west", "'=east"}
    assert (table.Room.str.lstrip("'") == room.names[100:140]).sum() >= 35
    np.save("other.npy", room.csi[:5, 0, 0, :7].T)
    assert "(1, 1, 12)" in command("predict", "run=007", "source=other.npy").error


def test_the_site_has_labels_that_can_be_learnt():
    site = open_csi("bundled/site", system=SMALL_SYSTEM)
    assert (Path(brcl.__file__).parent / "data/cities/site.npz").stat().st_size < 3e6
    los = site.labels[:, 3] == 1
    first_path_m = site.paths(np.flatnonzero(los))[..., 2].min(1) * 299_792_458
    assert np.allclose(
        first_path_m, np.linalg.norm(site.labels[los, :3] - [8.5, 21, 27], axis=1), atol=0.1
    )
    report = brcl.fit(site, first(los, 100), encoder="bundled/any_array").report
    assert report.macro_f1["predictor"] > 0.85 > 0.5 > report.macro_f1["majority"]


def test_a_run_goes_on_from_the_weights_of_another(small_run, tmp_path):
    still = TrainConfig(steps=1, batch_size=16, learning_rate=1e-12)
    data = brcl.data.DataConfig(["bundled/site"], system=SMALL_SYSTEM, max_train=50)
    run = brcl.pretrain(
        tmp_path / "run", "simclr", data=data, train=still, init=small_run.folder, seed=1
    )
    for new, old in zip(run.encoder().parameters(), small_run.encoder().parameters(), strict=True):
        torch.testing.assert_close(new, old)
    assert run.seen() > small_run.seen()
    with pytest.raises(BRCLError, match=r"init: .* there, not set now"):
        brcl.pretrain(run.folder, "simclr", data=data, train=still, seed=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"init": "bundled"},
            "num_subcarriers is 32 there and 4 here, num_rx is 4 there and 2 here",
        ),
        ({"method": "mae"}, "is a cnn, but this method trains a transformer"),
        ({"model": brcl.models.ModelConfig(dim=64)}, "has model.dim=256, not 64"),
    ],
)
def test_weights_that_do_not_fit_are_refused_by_name(small_run, tmp_path, changes, message):
    with pytest.raises(BRCLError, match=message):
        brcl.pretrain(
            tmp_path / "run",
            **{"data": SMALL_DATA, "train": SMALL_TRAIN, "init": small_run} | changes,
        )
    assert not (tmp_path / "run").exists()


def test_the_command_goes_on_from_the_shipped_weights(command, room):
    np.save("h.npy", room.csi[:, 0, 0])
    own = ["data.train=[h.npy]", "data.layout=sample,tx", "train.steps=2", "train.batch_size=8"]
    assert not command("pretrain", "init=bundled/any_array", *own, "out=run").error
    csi = torch.from_numpy(room.csi[:9])
    tuned, shipped = open_run("run").encoder()(csi), brcl.load_encoder("bundled/any_array")(csi)
    assert 0 < (tuned - shipped).norm() < 0.5 * shipped.norm()


def test_a_scenario_is_read_in_the_system_of_the_run(command, small_run):
    Path("some.csv").write_text("index,depth\n" + "".join(f"{i},{i}.5\n" for i in range(6)))
    assert not command(
        "fit", "source=bundled/site", "labels=some.csv", f"run={small_run.folder}"
    ).error
    assert not command("predict", "run=runs/site-fit", "source=bundled/munich").error
    assert list(pd.read_csv("munich_predictions.csv")) == ["index", "station", "user", "depth"]
