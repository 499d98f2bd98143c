from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

from brcl import BRCLError
from brcl.data import DataConfig, Source, open_csi
from brcl.data.preparing import prepare_source
from brcl.labels import Labels, read_labels
from tests.data.readers.test_containers import cell, each_version
from tests.samples import channels, random_rays, write_v4

H = channels(8, 3, 2, 4)
XY = np.array(
    [[1.5, -2], [np.nan] * 2, [1234.5, 4], [5, 6.25], [7, 8], [np.nan] * 2, [9, 0.5], [2, 3]]
)
ROWS = [0, 2, 3, 4, 6, 7]
ROOMS = ["café", None, "lab", "café", "lab", None, "lab", "café"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(labels, key=None, groups=None, kind=None, data=None):
    return Labels.of(read_labels(data or open_csi(H), labels, key, groups, None, kind))


def assert_places(labels):
    assert (labels.rows.tolist(), labels.y.tolist()) == (ROWS, XY[ROWS].tolist())


def assert_rooms(labels):
    assert labels.rows.tolist() == ROWS
    assert [labels.target.classes[i] for i in labels.y.argmax(1)] == [ROOMS[i] for i in ROWS]


@pytest.mark.parametrize(
    "labels",
    [
        XY,
        XY.T,
        XY.reshape(2, 4, 2),
        torch.from_numpy(XY),
        pd.DataFrame(XY),
        np.ma.masked_invalid(XY),
        {i: XY[i] for i in ROWS},
        [row.tolist() if i in ROWS else None for i, row in enumerate(XY)],
    ],
)
def test_values_in_memory(labels):
    assert_places(read(labels))


@pytest.mark.parametrize(
    "labels",
    [ROOMS, pd.Series(ROOMS), [r or np.nan for r in ROOMS], np.array([r or "" for r in ROOMS])],
)
def test_classes_in_memory(labels):
    assert_rooms(read(labels))


@each_version
def test_values_in_array_files(savemat):
    np.save("xy.npy", XY)
    users = cell([{"loc": row} for row in XY])
    savemat(Path("d.mat"), {"xy": XY.T, "x": XY[:, 0], "y": XY[:, 1], "user": users})
    for path, key in (("xy.npy", None), ("d.mat", "xy"), ("d.mat", "x,y"), ("d.mat", "user/loc")):
        assert_places(read(path, key))
    with pytest.raises(BRCLError, match="labels_key"):
        read("d.mat")


def test_classes_in_a_matlab_cell():
    scipy.io.savemat("d.mat", {"H": H, "room": cell([room or "" for room in ROOMS])})
    assert_rooms(read("d.mat"))


SAVED = {
    "plain": lambda t: t.to_csv(index=False).encode(),
    "pandas": lambda t: t.to_csv().encode(),
    "european": lambda t: t.to_csv(sep=";", decimal=",", index=False).encode("cp1252"),
    "unicode text": lambda t: t.to_csv(sep="\t", index=False, lineterminator="\r\n").encode(
        "utf-16"
    ),
    "quoted commas": lambda t: t.to_csv(decimal=",", index=False).encode("utf-8-sig"),
    "capitals": lambda t: t.rename(columns=str.upper).to_csv(index=False).encode(),
    "title": lambda t: f"Survey, day 1\n\n{t.to_csv(index=False)}\n\n".encode(),
    "units": lambda t: (
        t.to_csv(index_label="index")
        .replace("\n", "\n-," + ",".join(["[m]"] * t.shape[1]) + "\n", 1)
        .encode()
    ),
    "double spaced": lambda t: t.to_csv(index=False, lineterminator="\n\n").encode(),
    "declared": lambda t: f"sep=|\n{t.to_csv(sep='|', index=False)}".encode(),
    "listed": lambda t: t.dropna()[::-1].to_csv(index_label="Index", sep=";").encode() + b";\n",
}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("how", SAVED)
def test_a_csv_file_as_people_save_it(how):
    table = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "room": ROOMS})
    for columns, key, check in (
        (["x", "y"], None, assert_places),
        (["room"], None, assert_rooms),
        (["room", "y", "x"], "x,y", assert_places),
        (["room", "y", "x"], "room", assert_rooms),
    ):
        Path("labels.csv").write_bytes(SAVED[how](table[columns]))
        check(read("labels.csv", key))


def test_one_column_with_blank_lines_decimal_commas_or_no_header():
    for text in ("x\n1,5\n\n3\n4\n5\n\n7,25\n8\n", "1.5\n\n3\n4\n5\n\n7.25\n8\n"):
        Path("labels.csv").write_text(text)
        labels = read("labels.csv")
        assert (labels.rows.tolist(), labels.y.flatten().tolist()) == (
            ROWS,
            [1.5, 3, 4, 5, 7.25, 8],
        )


def test_labels_by_file_name_or_inside_each_file():
    Path("shots").mkdir()
    for i in range(8):
        np.savez(f"shots/shot_{i + 5}.npz", H=H[i], place=XY[i])
    data, names = (
        open_csi("shots", layout="subcarrier,rx,tx"),
        ["shot_{}.npz", "SHOT_{}", "C:\\shots\\shot_{}.npz"],
    )
    lines = [f"{names[i % 3].format(i + 5)},{ROOMS[i]}" for i in reversed(ROWS)]
    Path("labels.csv").write_text("\n".join(["File name,room", *lines]))
    assert_rooms(read("labels.csv", data=data))
    assert_places(read("shots", "place", data=data))
    Path("labels.csv").write_text("\n".join(["file,room", *lines, "shot_99,lab"]))
    with pytest.raises(BRCLError, match=r"line 8.*'shot_99'"):
        read("labels.csv", data=data)


def test_groups_may_be_a_column_beside_the_labels():
    pd.DataFrame({"x": XY[:, 0], "day": list("aabbccaa"), "y": XY[:, 1]}).to_csv("labels.csv")
    labels = read("labels.csv", groups="Day")
    assert_places(labels)
    assert labels.groups.tolist() == [0, 1, 1, 2, 0, 0]


def test_labels_stay_aligned_when_samples_are_dropped():
    h = H.copy()
    h[1], h[3, 0, 0, 0] = 0, np.nan
    with pytest.warns(UserWarning, match="samples 3 .*NaN"):
        labels = read(XY, data=open_csi(h))
    assert (labels.rows.tolist(), labels.y.tolist()) == (
        [0, 2, 4, 6, 7],
        XY[[0, 2, 4, 6, 7]].tolist(),
    )
    with pytest.warns(UserWarning, match="left out"):
        store = open_csi(prepare_source(Source(h), DataConfig()).folder)
    stored = read(XY, data=store)
    assert torch.equal(stored.y, labels.y)
    assert np.array_equal(store[stored.rows], h[labels.rows])


def test_a_scenario_gives_its_labels_for_the_links_that_have_a_path():
    rays, inter = random_rays(8), np.array([[0, 1, 1], [11, 2, 1]] * 4)
    rays["power"][[1, 5]], rays["power"][2, 0] = np.nan, np.nan
    places = np.c_[np.nan_to_num(XY), np.ones(8)]
    city = write_v4(Path("city"), rays | {"inter": inter, "rx_pos": places})
    for data in (open_csi(city), open_csi(prepare_source(Source(city), DataConfig()).folder)):
        assert read("position", data=data).y.tolist() == places[ROWS].tolist()
        los = read("los", data=data)
        assert (los.target.classes, los.y.argmax(1).tolist()) == ([False, True], [1, 0, 0, 1, 1, 0])
    with pytest.raises(BRCLError, match=r"munich.*labels=los"):
        read("los", data=open_csi("bundled/munich"))


def test_v3_and_v4_give_the_same_labels(real_data):
    old, new = (
        open_csi(real_data / c).labels
        for c in ("deepmimo_v3/city_18_denver", "deepmimo_v4/city_18_denver_v3repack")
    )
    assert np.allclose(old, new, atol=1e-3)
    assert 0.1 < old[:, 3].mean() < 0.9


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        ([0, 1] * 4, "classification"),
        ([True, False] * 4, "classification"),
        ([0.5, 1] * 4, "regression"),
        (np.eye(2, dtype=int)[[0, 1] * 4], "classification"),
    ],
)
def test_the_kind_follows_from_the_type(labels, kind):
    assert read(labels).target.kind == kind


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (XY[:7], {}, r"\(7, 2\).* 8 "),
        (["a"] * 8, {}, "class.*'a'"),
        ([0.5] * 8, {}, "single value"),
        ([0.5, 1.5, 2.5] + [None] * 5, {}, "^3 .* 5"),
        (list("abcdefgh"), {}, "8 classes.*kind=regression"),
        (XY, {"groups": [1] * 8}, "groups=none"),
        (XY, {"groups": [1, 2, None, 1, 2, 1, 2, 1]}, "Samples 2 .*group"),
        ([0.0, 1.0] * 4, {}, "kind=classification"),
        ([0.5] * 7 + ["far"], {}, "sample 7 .*'far'"),
        ([0.5] * 7 + [np.inf], {}, "sample 7"),
        ({8: 1}, {}, "index '8'"),
        (XY, {"kind": "ranking"}, "kind=ranking"),
        ("absent.csv", {}, "labels=absent"),
        (b"x\n1.5\n2\n3\n", {}, "3 rows.* 8 "),
        (b"room\na\nb\na\nb\na\nb\na\n", {}, "7 rows.* 8 "),
        (b"x\n1.5\n2\n3 m\n4\n5\n6\n7\n8\n", {}, "line 4.* x .*'3 m'"),
        (b"index,x\n1,1.5\n8,2\n", {}, "line 3.*'8'"),
        (b"index,x\n1,1.5\n1,2\n", {}, "line 2 .* line 3"),
        (b"index,x\n1,1.5\n", {"key": "z"}, "'z'.*index, x"),
        (b"x,y\n" + b"1.5,(2)\n" * 7 + b"1,2\n", {}, "line 2.* y .*'.2.'"),
        (b"", {}, "empty"),
        (b"PK\x03\x04", {}, "CSV"),
    ],
)
def test_bad_labels_get_one_clear_message(labels, options, message):
    if isinstance(labels, bytes):
        Path("labels.csv").write_bytes(labels)
        labels = "labels.csv"
    with pytest.raises(BRCLError, match=message):
        read(labels, **options)
