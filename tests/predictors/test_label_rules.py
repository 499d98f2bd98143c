"""One table means the same in every form, and what is doubtful is said."""

import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from brcl import BRCLError
from brcl.data import System, open_csi
from brcl.labels import Labels
from brcl.labels.reading import write_labels
from brcl.predictors import read_labels
from brcl.predictors.validation import make_folds
from tests.data.readers.test_containers import cell
from tests.samples import channels

H = channels(12, 2, 1, 4)
X = np.arange(12) + 0.5


@pytest.fixture(autouse=True)
def _in_an_empty_folder_and_no_warning_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.simplefilter("error", UserWarning)


def random_table(rng, count):
    rows = np.sort(rng.permutation(count)[: rng.integers(12, count + 1)])
    choices = (["hall", "café", "a, b", "=x"], [3, 17, 40], [False, True])
    if (kind := rng.integers(5)) < 3:
        columns = {"label": rng.permutation(np.resize(choices[kind], len(rows)))}
    else:
        columns = {name: 1e3 + rng.normal(size=len(rows)) for name in "xyz"[: 2 * kind - 5]}
    days = rng.permutation(np.resize(["mon", "tue", "wed"], len(rows)))
    return pd.DataFrame(columns | {"group": days}, pd.Index(rows, name="index"))


@pytest.mark.parametrize("seed", range(12))
def test_every_form_of_a_table_gives_that_table(seed):
    rng, csi = np.random.default_rng(seed), channels(30, 2, 1, 4)
    table = random_table(rng, len(csi))
    names, mixed = list(table)[:-1], table.sample(frac=1, random_state=seed)
    full = table.astype(object).reindex(range(len(csi)))
    mixed.to_csv("listed.csv")
    full.to_csv("full.csv", index=False)
    mixed.rename_axis(None).to_csv("pandas.csv", sep=";", decimal=",")
    arrays = {name: np.array(own.tolist()) for name, own in mixed.reset_index().items()}
    np.savez("arrays.npz", **arrays)
    by_sample = dict(zip(mixed.index, mixed[names].to_numpy().tolist(), strict=True))
    forms = [
        *((path, {}) for path in ("listed.csv", "full.csv", "pandas.csv")),
        *((own, {}) for own in (mixed, mixed.rename_axis(None), mixed.reset_index(), full, arrays)),
        (mixed.to_dict("index"), {}),
        (by_sample, {"labels_key": names, "groups": mixed["group"].to_dict()}),
        (full[names].to_numpy(), {"labels_key": names, "groups": full["group"].tolist()}),
        ("arrays.npz", {"labels_key": names, "groups": "group"}),
    ]
    expected = table.astype({"label": "category"} if "label" in table else {})
    for labels, options in forms:
        found = read_labels(csi, labels, **options)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-13)
    write_labels(found, open_csi(csi), Path(), [])
    pd.testing.assert_frame_equal(read_labels(csi, "labels.csv"), expected, rtol=1e-13)


@pytest.mark.parametrize("header", ["x", "index,x,group"])
def test_a_labels_file_of_the_user_is_never_overwritten(header):
    table = read_labels(H, X)
    for inputs in (["./labels.csv"], []):
        Path("labels.csv").write_text(f"{header}\n")
        write_labels(table, open_csi(H), Path(), inputs)
        assert Path("labels.csv").read_text() == f"{header}\n"
    pd.testing.assert_frame_equal(read_labels(H, "labels_as_read.csv"), table)


def test_an_index_that_cannot_number_the_samples_gets_a_warning():
    with pytest.warns(UserWarning, match="index .* 12"):
        assert read_labels(H, pd.DataFrame({"x": X}, 100 + np.arange(12))).x.tolist() == [*X]


@pytest.mark.parametrize("name", ["day", "station"])
@pytest.mark.parametrize("key", ["groups", "groups_key"])
def test_a_column_that_is_named_holds_the_groups(name, key):
    frame = pd.DataFrame({"x": X, name: np.arange(12) // 4})
    frame.to_csv("l.csv")
    for labels in (frame, "l.csv"):
        found = read_labels(H, labels, **{key: name})
        assert found.to_dict("list") == {"x": [*X], "group": frame[name].tolist()}


@pytest.mark.parametrize("word", ["days", "days.csv", "stations"])
def test_groups_that_do_not_exist_are_refused(word):
    np.save("rooms.npy", np.arange(12) % 3)
    with pytest.raises(BRCLError, match=f"groups={word}"):
        read_labels(H, "rooms.npy", groups=word)


def test_a_column_id_that_repeats_does_not_move_labels():
    with pytest.warns(UserWarning, match="column id"):
        found = read_labels(H, pd.DataFrame({"id": np.arange(12) // 2, "x": X}))
    assert found.drop(columns="group").to_dict("list") == {"x": [*X]}


def test_the_index_decides_and_the_file_must_agree():
    Path("day1").mkdir()
    for i in range(6):
        np.save(f"day1/part_{i}.npy", H[2 * i : 2 * i + 2])
    data = open_csi("day1", layout="sample,subcarrier,rx,tx")
    files = [f"day1/part_{i}.npy" for i in range(6)]
    frame = pd.DataFrame({"index": range(1, 12, 2), "file": files, "x": X[:6]})
    assert read_labels(data, frame).index.tolist() == [1, 3, 5, 7, 9, 11]
    Path("l.csv").write_text(frame[["file", "x"]].to_csv(index=False).replace("day1/part_2", "# p"))
    assert read_labels(data, "l.csv").index.tolist() == [0, 1, 2, 3, 6, 7, 8, 9, 10, 11]
    with pytest.raises(BRCLError, match="row 0: sample 1 "):
        read_labels(data, frame.assign(file=files[::-1]))
    with pytest.raises(BRCLError, match=r"'day2/part_5.npy'"):
        read_labels(data, frame.drop(columns="index").assign(file=[*files[:5], "day2/part_5.npy"]))


def test_labels_key_chooses_among_the_coordinates_of_a_scenario():
    site = open_csi("bundled/site", system=System(num_tx=2, num_subcarriers=1))
    found = read_labels(site, "position", "x,y", groups="none")
    assert np.array_equal(found.drop(columns="group"), site.labels[:, :2])


def test_equal_values_and_equal_samples_share_a_group_unless_told_otherwise():
    csi, x = H[[0, 1, 2, 3, 4, 4, 6, 7]], [0.5, 0.5, 1.5, 2.5, 2.5, 3.5, 4.5, 5.5]
    found = read_labels(csi, x)
    assert found.group.tolist() == [0, 0, 2, 3, 3, 3, 6, 7]
    assert found.attrs["grouped_by"] == "equal values and equal samples"
    assert read_labels(csi, x, groups="none").group.tolist() == [*range(8)]
    assert read_labels(csi, list("aabbaabb")).group.tolist() == [0, 1, 2, 3, 4, 4, 6, 7]
    with pytest.warns(UserWarning, match="one group"):
        assert read_labels(H[[0] * 12], X).group.nunique() == 12


def test_near_copies_with_classes_get_a_warning():
    packets = H.repeat(4, 0) + 0.02 * channels(48, 2, 1, 4, seed=1)
    with pytest.warns(UserWarning, match="100%.*groups=none"):
        read_labels(packets, np.arange(48) // 24)


def test_few_large_groups_leave_no_class_unscored():
    days = np.arange(6000) // 1200
    labels = Labels.of(read_labels(channels(6000, 1, 1, 2), days, groups=days))
    assert sorted(np.concatenate(make_folds(labels, 0))) == [*range(6000)]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 1, -1] * 4, "4 .* -1"),
        ([*X[:11], -9999], "1 .* -9999"),
        (["lab", "hall", "unknown"] * 4, "4 .* 'unknown'"),
        (["Kitchen", "kitchen", "hall"] * 4, "'Kitchen' .* 'kitchen'"),
        ((X * 5 - 30) % 360, "kind=angle"),
    ],
)
def test_doubtful_labels_get_a_warning_and_are_kept(labels, message):
    with pytest.warns(UserWarning, match=message):
        assert read_labels(H, labels).label.tolist() == [*labels]


def test_missing_values_of_pandas_and_forms_of_unicode():
    rooms = pd.Series(["caf\u00e9", "cafe\u0301", "lab", None] * 3, dtype="string")
    assert read_labels(H, rooms).label.tolist() == ["caf\u00e9", "caf\u00e9", "lab"] * 3
    assert read_labels(H, pd.Series([1, 2, pd.NA] * 4, dtype="Int64")).label.tolist() == [1, 2] * 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fmt": "%d"},
        {"fmt": "%8.1f", "header": "x y"},
        {"delimiter": ",", "header": "A survey\nx,y", "footer": "the end"},
        {"delimiter": "\t", "header": "x\ty", "comments": "#"},
    ],
)
def test_files_of_savetxt_have_columns(options):
    grid = np.c_[10 + np.arange(12), 250 + 7 * np.arange(12)]
    np.savetxt("l.txt", grid, **options)
    found = read_labels(H, "l.txt", kind="regression").drop(columns="group")
    assert np.array_equal(found, grid)
    assert list(found) == (["x", "y"] if "header" in options else ["label_0", "label_1"])


def test_under_one_word_a_space_groups_thousands():
    Path("l.csv").write_text("\n".join(["metres", *(f"{10 + i} 250" for i in range(12))]))
    assert read_labels(H, "l.csv", kind="regression").metres[1] == 11250


@pytest.mark.parametrize("sizes", [(6, 5, 1), (5, 0, 7), (0, 10, 2)])
def test_chunks_may_be_empty_or_hold_one_sample(sizes):
    xy = np.c_[X, -X]
    scipy.io.savemat("c.mat", {"xy": cell(np.split(xy, np.cumsum(sizes)[:-1]))})
    assert np.array_equal(read_labels(H, "c.mat", "xy").drop(columns="group"), xy)


def test_the_first_cell_may_be_empty():
    scipy.io.savemat("c.mat", {"x": cell([np.empty((0, 0)), *np.c_[X, X][1:]])})
    assert read_labels(H, "c.mat", "x").x_1.to_dict() == dict(list(enumerate(X))[1:])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (X.reshape(6, 2), r"\(6, 2\).* 12 "),
        ({"x": X, "y": X, "remark": ["door open"] + [None] * 11}, "labels_key=x,y"),
    ],
)
def test_what_cannot_be_labels_is_refused(labels, message):
    with pytest.raises(BRCLError, match=message):
        read_labels(H, labels)


@pytest.mark.parametrize("kind", [None, "regression"])
def test_too_many_classes_are_refused(kind):
    refusal = pytest.raises(BRCLError, match=r"5,000.*4,096.*kind=regression")
    with nullcontext() if kind else refusal:
        found = read_labels(channels(15_000, 1, 1, 2), np.arange(15_000) // 3, kind=kind)
        assert found.label.max() == 4999


def read_text(text, count=8, **options):
    Path("l.csv").write_text(text)
    return read_labels(H[:count], "l.csv", **options).drop(columns="group")


@pytest.mark.parametrize(
    "names",
    [
        ["NA", "EU", "#N/A"],
        ["007", "7", "8"],
        ["1.1", "1.10", "2"],
        ["1 2", "3 4", "5 6"],
        ["1,5", "2,5", "3,5"],
        ["a\rb", "c\nd", 'e"f'],
        ["True", "False", "true"],
        ["-1", "2", "+3"],
        ["# 1", "'7", "'s"],
        ["=a", "'=a", "a;b"],
    ],
)
@pytest.mark.parametrize("header", ["room", "index", "group", "id", "file", "=x"])
def test_labels_csv_reads_back_as_its_table(names, header):
    warnings.simplefilter("ignore")
    table = read_labels(H, {header: names * 4}, header, groups=["01", "1"] * 6)
    write_labels(table, open_csi(H), Path(), [])
    assert table.iloc[:, 0].tolist() == names * 4
    pd.testing.assert_frame_equal(read_labels(H, "labels.csv"), table)


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        (["1.1", "1.10", "1.2", "2.1"], "classification"),
        (["1.10", "1.2", "2.1", "3.1"], "classification"),
        (["1 2", "3 4", "5 6", "7 8"], "classification"),
        (["007", "7", "8", "9"], None),
    ],
)
@pytest.mark.parametrize("form", ["{name}", "{name},{i}", "{i},{name}"])
def test_classes_stay_as_they_were_written(names, kind, form):
    rows = [("index", "room"), *enumerate(names * 2)]
    text = "".join(form.format(i=i, name=name) + "\n" for i, name in rows)
    assert read_text(text, kind=kind).room.tolist() == names * 2


@pytest.mark.parametrize(
    ("text", "named", "expected"),
    [
        ("room\n" + "1.1\n1.10\n1.2\n2.1\n" * 2, r"1\.1 .* 1\.10", [1.1, 1.1, 1.2, 2.1] * 2),
        ("zone\n" + "NA\nEU\n" * 4, "'NA'", ["NA", "EU"] * 4),
        ("los\n" + "los\nnlos\n" * 4, "'los'", ["los", "nlos"] * 4),
        ("x;y\n" + "1.250;0,5\n2.250;1,5\n" * 4, r"1\.250 .* 1250", [1250, 2250] * 4),
        ("room\n" + "# 1\na\nb\nc\n" * 2, "'# 1'", ["# 1", "a", "b", "c"] * 2),
        ("room,group\n" + "# 1,0\na,1\nb,0\nc,1\n" * 2, "'# 1'", ["# 1", "a", "b", "c"] * 2),
        ("room\n" + "a\nb\n" * 4 + "# the end\n", "'# the end'", ["a", "b"] * 4),
        ("room\n" + "1 2\n3 4\n" * 4, "kind=classification", [1, 3] * 4),
    ],
)
def test_an_ambiguous_table_gets_a_warning(text, named, expected):
    with pytest.warns(UserWarning, match=named):
        assert read_text(text).iloc[:, 0].tolist() == expected


def test_each_column_has_the_decimal_mark_that_it_shows():
    found = read_text("x;y\n" + "1.250;0,5\n0.125;1,5\n2.000;2,5\n3.000;3,5\n" * 2)
    assert found[:4].to_dict("list") == {"x": [1.25, 0.125, 2, 3], "y": [0.5, 1.5, 2.5, 3.5]}


def test_a_bare_na_among_quoted_words_is_no_label_and_a_comment_is_no_row():
    assert read_text('"zone"\n' + '"a"\n"b"\n"a"\nNA\n' * 2).index.tolist() == [0, 1, 2, 4, 5, 6]
    rows = "".join(f"{'ab'[i % 2]},{i}\n" for i in range(8))
    assert len(read_text(f"room,index\n{rows}# the end\n")) == 8


@pytest.mark.parametrize("jitter", [0.002, 0.02])
@pytest.mark.parametrize("seed", range(3))
def test_survey_points_that_jitter_share_a_group_and_other_values_do_not(jitter, seed):
    rng, csi = np.random.default_rng(seed), channels(400, 1, 1, 2)
    point = np.arange(60) // 5
    places = rng.uniform(0, 10, (12, 2))[point] + rng.normal(0, jitter, (60, 2))
    assert read_labels(csi[:60], places).group.tolist() == [*5 * point]
    grid, track = np.indices((20, 20)).reshape(2, -1).T + 0.5, rng.normal(size=(400, 2)).cumsum(0)
    for values in (rng.random(400), rng.lognormal(0, 3, 400), rng.random((400, 2)), grid, track):
        assert read_labels(csi, values).group.nunique() == 400
