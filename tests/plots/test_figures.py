import re
import runpy
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from brcl import plots
from brcl.evaluation.config import TASKS
from brcl.evaluation.results import as_table
from brcl.plots.lines import looks_of
from brcl.plots.style import STYLES
from tests.samples import ROOT


def results(*lines, task="beam", metric="gain_ratio"):
    return as_table(
        (method, variant, "frozen", "city", task, 0, share, None, metric, share / (i + 2))
        for i, (method, variant) in enumerate(lines)
        for share in (0.1, 1.0)
    )


def drawn(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_a_sweep_over_two_keys_shows_what_differs_in_colours_of_its_own():
    shared = "data.train=[/a/very/long/path/to/the/channels/of/my/city.npy]"
    cases = [f"method.alpha={a} method.k={k}" for a, k in product((0.1, 0.9), (4, 16))]
    table = results(*(("brcl", f"{shared} {case} train.steps=20000") for case in cases))
    lines = drawn(plots.plot_beam(table))
    assert list(lines) == [f"BRCL {case}" for case in cases]
    assert len({line.get_color() for line in lines.values()}) == 4
    assert [line.get_ydata()[-1] for line in lines.values()] == [1 / 2, 1 / 3, 1 / 4, 1 / 5]


@pytest.mark.parametrize("count", [2, 11, 30])
def test_own_methods_share_a_colour_with_no_other_line(count):
    own = [(f"mine{i}", "") for i in range(count)]
    looks = looks_of(results(*own, *((name, "") for name in STYLES)))
    colours = [looks[name, "", "frozen"]["color"] for name, _ in own]
    assert len({*colours} - {colour for _, colour, _, _ in STYLES.values()}) == count
    assert looks["simclr", "", "frozen"]["color"] == STYLES["simclr"][1]


def test_an_own_task_is_drawn_against_the_labels_and_a_line_keeps_its_colour(tmp_path):
    own = results(("b$_$", ""), task="my/rank", metric="accuracy")
    table = pd.concat([results(("a", ""), ("b$_$", "")), own, own.assign(snr_db=0.0)])
    figures = dict(plots.task_figures(table))
    assert list(figures) == ["beam", "my_rank", "my_rank_snr"]
    (line,) = figures["my_rank"].axes[0].lines
    np.testing.assert_allclose(line.get_xydata(), [[0.1, 0.05], [1, 0.5]])
    assert figures["my_rank"].axes[0].get_ylabel() == "Accuracy"
    assert line.get_color() == figures["beam"].axes[0].lines[1].get_color()
    plots.save_figure(figures["my_rank"], tmp_path / "rank.png")  # $_$ is no valid formula


@pytest.mark.parametrize(("style", "tex_points"), [("column", 252), ("page", 516)])
def test_a_printed_figure_fits_ieeetran_with_its_fonts_embedded(tmp_path, style, tex_points):
    long = "distance=idea.PowerGram model.backbone=idea.GramFormer distance.p=0.25"
    figure = plots.plot_beam(results(("brcl", ""), ("brcl", long), ("simclr", "")), style)
    plots.save_figure(figure, tmp_path / "beam.pdf")
    pdf = (tmp_path / "beam.pdf").read_bytes()
    width = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1])
    assert tex_points - 0.2 < width * 72.27 / 72 <= tex_points
    fonts = set(re.findall(rb"/BaseFont /(?:\w+\+)?(\w+)", pdf))
    assert fonts == {b"STIXGeneral"} and b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {8}
    legend = figure.legends[0].get_window_extent()
    assert legend.x0 >= 0 and legend.x1 <= figure.bbox.x1
    assert not figure.get_suptitle() and figure.get_label() == "Beam selection in city (one seed)"


def test_lines_that_can_meet_differ_in_grey():
    own = [(f"mine{i}", "") for i in range(20)]
    looks = looks_of(results(*own, *((name, "") for name in STYLES)))
    others = [look for look in looks.values() if look["color"] != "#000000"]
    for task in TASKS.built_in.values():
        met = others + [looks[rule, "", "frozen"] for rule in task.rules]
        in_grey = {(look["marker"], look.get("fillstyle"), look["linestyle"]) for look in met}
        assert len(in_grey) == len(met)


def test_a_rule_is_seen_at_a_single_label_fraction():
    (line,) = plots.plot_beam(results(("sweep", "")).query("label_fraction == 1")).axes[0].lines
    assert line.get_marker() not in ("", "None")


def test_a_control_that_lacks_the_swept_number_is_level():
    table = results(("brcl", ""), ("untrained", ""))
    table = table.assign(alpha=table.label_fraction.where(table.method == "brcl"))
    lines = drawn(plots.plot_sweep(table, "alpha"))
    np.testing.assert_allclose(lines["BRCL"].get_xydata(), [[0.1, 0.05], [1, 0.5]])
    np.testing.assert_allclose(lines["Untrained"].get_xydata(), [[0.1, 0.55 / 3], [1, 0.55 / 3]])


@pytest.mark.parametrize(
    ("name", "start"),
    [("a.pdf", b"%PDF"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml"), ("a", b"\x89PNG")],
)
def test_a_figure_has_the_format_of_its_name(tmp_path, name, start):
    plots.save_figure(Figure(), str(tmp_path / name))
    assert (tmp_path / name).read_bytes().startswith(start)


def test_an_unknown_ending_gets_a_png_and_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="PNG"):
        plots.save_figure(Figure(), tmp_path / "alpha0.5")
    assert (tmp_path / "alpha0.5").read_bytes().startswith(b"\x89PNG")


def test_the_picture_of_beams_shows_the_published_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = drawn(runpy.run_path(ROOT / "examples/beams.py")["figure"])
    table = pd.read_csv(ROOT / "results/results.csv")
    rows = table.query("method == 'brcl' and task == 'beam' and variant.isna() and snr_db.isna()")
    np.testing.assert_allclose(
        lines["BRCL"].get_ydata(), rows.groupby("label_fraction").value.mean()
    )
    assert len(lines) == 11 and (tmp_path / "examples/beams.png").stat().st_size < 150_000
