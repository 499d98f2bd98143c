"""The arithmetic of the table, against values worked by hand, and its three formats."""

import math
import re
import shutil
import subprocess

import pandas as pd
import pytest
import scipy.stats

from brcl.comparing.formats import Report, escape_latex
from brcl.comparing.table import (
    MainScore,
    in_columns,
    main_rows,
    main_scores,
    paired_difference,
    tabulate,
    winning_controls,
)
from brcl.evaluation.results import as_table
from brcl.runs.differences import differing_keys, flat_settings

BEAM = {"beam": MainScore("gain_ratio")}


def scores(values, task="beam", metric="gain_ratio", **columns):
    """Each seed's value is the mean of two label fractions. The first method is the baseline."""
    table = as_table(
        (method, "", "frozen", "city", task, seed, share, None, metric, value + offset)
        for method, by_seed in values.items()
        for seed, value in by_seed.items()
        for share, offset in ((0.1, -0.05), (1.0, 0.05))
    )
    usual = {"group": "", "label": table.method, "control": table.method == "rule"}
    usual["rule"] = usual["control"]
    return table.assign(baseline=table.method == next(iter(values)), **usual | columns)


def test_means_spreads_and_paired_differences_are_those_worked_by_hand():
    values = {
        "base": {0: 0.5, 1: 0.6, 2: 0.7},
        "ahead": {2: 0.73, 0: 0.51, 1: 0.62},  # by 0.03, 0.01 and 0.02
        "clear": {0: 0.60, 1: 0.71, 2: 0.82},  # by 0.10, 0.11 and 0.12
        "partly": {1: 0.3, 2: 0.41, 7: 0.9},  # by -0.30 and -0.29; seed 7 has no partner
        "once": {0: 0.9},
    }
    table = tabulate(scores(values), [], BEAM).set_index("method")
    assert table.seeds.tolist() == [3, 3, 3, 3, 1]
    assert table.beam_mean.tolist() == pytest.approx([0.6, 0.62, 0.71, 1.61 / 3, 0.9])
    assert table.beam_std[:3].tolist() == pytest.approx([0.1, 0.11, 0.11])
    # With t = 4.3027 for 3 seeds, and 12.706 for 2: 4.3027 * 0.01 / 3**0.5, and 12.706 * 0.005.
    expected = [
        (math.nan, math.nan, math.nan),
        (0.02, 0.02 - 0.024841, 0.02 + 0.024841),
        (0.11, 0.11 - 0.024841, 0.11 + 0.024841),
        (-0.295, -0.295 - 0.063531, -0.295 + 0.063531),
        (0.4, math.nan, math.nan),
    ]
    found = table[["beam_diff", "beam_diff_low", "beam_diff_high"]].to_numpy()
    for row, wanted in zip(found, expected, strict=True):
        assert row == pytest.approx(wanted, abs=1e-6, nan_ok=True)
    assert table.beam_verdict.tolist() == ["", "too few seeds", "better", "worse", "too few seeds"]


def test_the_interval_is_that_of_scipys_paired_test():
    a, b = pd.Series([0.3, 0.9, 0.4, 0.7, 0.2]), pd.Series([0.1, 0.8, 0.5, 0.2, 0.25])
    expected = scipy.stats.ttest_rel(a, b).confidence_interval(0.95)
    assert paired_difference(a, b)[1:] == pytest.approx(tuple(expected))
    assert paired_difference(a, a).verdict(True) == "equal"
    for seeds in (2, 3, 5):  # alike by chance, as accuracies on few samples often are
        assert paired_difference(a[:seeds], a[:seeds] + 0.01).verdict(True) == "too few seeds"


def test_a_smaller_error_is_better_and_a_control_that_wins_is_named():
    values = {"base": {0: 20, 1: 30}, "rule": {0: 10, 1: 20.1}}
    rows = scores(values, "position", "mean_error")
    table = tabulate(rows, [], tasks := main_scores(rows, {("position", "mean_error"): False}))
    assert table.position_verdict[1] == "better"
    assert ["rule" in sentence for sentence in winning_controls(table, tasks)] == [True]
    assert winning_controls(tabulate(scores(values), [], BEAM), BEAM) == []


def test_each_group_has_its_own_baseline():
    near = scores({"a": {0: 0.5}, "b": {0: 0.6}}, group="near")
    far = scores({"a": {0: 0.1}, "b": {0: 0.4}}, group="far")
    table = tabulate(pd.concat([near, far]), [], BEAM)
    assert table.set_index("group").beam_diff.dropna().to_dict() == pytest.approx(
        {"near": 0.1, "far": 0.3}
    )


def test_of_several_test_sets_and_metrics_the_pooled_main_one_counts():
    pooled = scores({"a": {0: 0.5}}, test_set="all")
    rows = pd.concat([scores({"a": {0: 0.9}}), pooled, pooled.assign(metric="other", value=0.0)])
    assert main_rows(rows, BEAM).value.mean() == pytest.approx(0.5)


def part(name, code="0" * 16, **settings):
    return {"_target_": name, "_source_": code, **settings}


@pytest.mark.parametrize(
    ("values", "keys"),
    [
        ([{"a": 1, "b": 2}, {"a": 1, "b": 3}], ["x.b"]),
        ([{"a": 1}, {"a": 1.0}], []),
        (["beam_response", part("mine.A", rank=2)], ["x"]),
        (["beam_response", part("mine.A", rank=2), part("mine.A", rank=3)], ["x", "x.rank"]),
        ([part("mine.A"), part("mine.B", "1" * 16)], ["x"]),
        ([part("mine.A"), part("mine.A", "1" * 16)], ["x._source_"]),
        ([part("mine.A"), part("mine.A", rank=2)], ["x.rank"]),
        ([[part("mine.A", std=0.1)], [part("mine.A", std=0.2)]], ["x.0.std"]),
        ([[], [part("mine.A", std=0.2)]], ["x"]),
    ],
)
def test_the_columns_are_what_tells_the_rows_apart(values, keys):
    assert differing_keys([flat_settings(value, "x") for value in values]) == keys


@pytest.fixture
def report():
    values = {"a_b%": {0: 0.5, 1: 0.6}, r"[x]&#$^~\{|<é中": {0: 0.4, 1: 0.7}, "rule": {0: 1.0}}
    rows = scores(values, group="observe=my_ports", **{"method.tau_p": 0.05})
    return Report(tabulate(rows, ["method.tau_p"], BEAM), BEAM, ["100% of a_b"])


def test_both_formats_give_each_row_its_own_numbers(report):
    cells = [re.split(r"(?<!\\)\|", line) for line in report.markdown().splitlines() if "|" in line]
    assert {len(row) for row in cells} == {6}
    first = ["a_b%", "**0.550 ± 0.071**", "baseline", "2"]
    assert [cell.strip() for cell in cells[2][1:5]] == first
    assert cells[3][3].strip() == "+0.000 ± 1.271 †"
    assert r"a\_b\% & \textbf{0.550 $\pm$ 0.071} & 2 \\" in report.latex()
    assert escape_latex(r"a\b^c") == r"a\textbackslash{}b\textasciicircum{}c"


@pytest.mark.parametrize(("higher", "best", "second"), [(True, "c", "a"), (False, "d", "b")])
def test_the_best_is_bold_and_the_second_underlined_and_a_rule_stands_apart(higher, best, second):
    means = {"a": 0.6, "rule": 0.9 if higher else 0.1, "b": 0.5, "c": 0.7, "d": 0.4}
    tasks = {"beam": MainScore("gain_ratio", higher)}
    table = tabulate(scores({name: {0: mean} for name, mean in means.items()}), [], tasks)
    report = Report(table, tasks, ["A note."])
    latex, markdown = report.latex(), report.markdown()
    assert (
        re.findall(r"(\w+) & \\textbf", latex) == re.findall(r"(\w) +\| \*\*", markdown) == [best]
    )
    assert re.findall(r"(\w+) & \\underline", latex) == [second]
    assert re.findall(r"(\w) +\| <ins>", markdown) == [second]
    assert re.search(r"\\midrule\nrule & .*\n\\bottomrule", latex)
    assert "Beam selection" in latex and "gain_ratio" not in latex + markdown
    assert latex.count("A note.") == 1 and r"\caption{A note." in latex


def test_each_value_of_columns_is_a_score_of_its_own_beside_the_released_ones():
    near, far = (scores({"a": {0: v}}, test_set=name) for name, v in (("x", 0.2), ("y", 0.8)))
    rows = pd.concat([near, far, scores({"a": {0: 0.4}}, test_set="all")])
    tuned = rows.assign(protocol="fine-tuned", value=rows.value + 0.1)
    noisy = rows.assign(snr_db=0.0, value=rows.value - 0.2)
    sizes = pd.concat([rows.assign(setting=n, value=rows.value + n / 10 - 0.3) for n in (2, 4)])
    cases = [
        ("label_fraction", rows, {"10% labels": 0.35, "100% labels": 0.45}),
        ("test_set", rows, {"X": 0.2, "Y": 0.8, "All": 0.4}),
        ("protocol", pd.concat([rows, tuned]), {"Frozen": 0.4, "Fine-tuned": 0.5}),
        ("snr_db", pd.concat([rows, noisy]), {"Clean": 0.4, "0 dB": 0.2}),
        ("setting", sizes, {"2": 0.3, "4": 0.5}),
    ]
    for columns, results, expected in cases:
        found, printed = in_columns(results, BEAM, columns)
        ((_, row),) = tabulate(found, [], BEAM | printed).iterrows()
        by_case = {main.case: row[f"{name}_mean"] for name, main in printed.items()}
        assert by_case == pytest.approx(expected) and row.beam_mean == pytest.approx(0.4)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_with_booktabs_alone(report, tmp_path):
    (tmp_path / "table.tex").write_text(report.latex(), encoding="utf-8")
    paper = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}"
        r"\begin{table}\caption{Mine}\input{table}\end{table}\end{document}"
    )
    (tmp_path / "paper.tex").write_text(paper)
    call = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(call, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
