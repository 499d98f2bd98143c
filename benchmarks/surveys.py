"""``brcl.fit`` with many labels, with labels from half a site, and with a wrong label.

Usage: python benchmarks/surveys.py DATA_FOLDER OUT.json [PART ...]

It measures the parts that OUT.json lacks, so it resumes, and prints the table. The parts are
site, growth, large, assess, berlin_labels, site_labels and indianapolis_labels.
Every fit has ``features=formulas`` and one thread, and times are CPU seconds.
"""

import contextlib
import copy
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from label_sets import LabelSet, load_set

import brcl
from brcl.data import open_csi

SETS = ("berlin", "site", "indianapolis")
DRAWS, WRONG_DRAWS, LABELS = 20, 3, 100

Figures = dict[str, Any]


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return job(), time.process_time() - start


def peak_gb() -> float:
    """The most resident memory that this process has had, with Python and torch. Linux only."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def fitted(data: LabelSet, count: int) -> Any:
    rows = data.draw(0, count)
    labels = dict(zip(rows.tolist(), data.labels[rows], strict=True))
    return brcl.fit(data.csi, labels, features="formulas")


def all_of_the_site(folder: Path) -> Figures:
    """Every user but 500, on which the error is measured. It runs on either release."""
    site = open_csi("bundled/site")
    assert site.labels is not None
    test = np.random.default_rng(2607).permutation(len(site))[:500]
    labels = site.labels[:, :3].copy()
    labels[test] = np.nan
    fit = brcl.fit
    predictor, seconds = timed(lambda: fit(site, labels, features="formulas"))
    error = np.linalg.norm(predictor(site[test]).numpy() - site.labels[test, :3], axis=1).mean()
    report = predictor.report.mean_error["predictor"]
    return {"seconds": seconds, "gb": peak_gb(), "error": float(error), "report": report}


def large_samples(folder: Path) -> Figures:
    """A direct path and an echo from a wall, on 1,024 subcarriers and 64 antennas."""
    places = np.random.default_rng(0).uniform([2, -5], [12, 5], (1000, 2))
    csi = np.zeros((1000, 1024, 1, 64), np.complex64)
    for sample, place in zip(csi, places, strict=True):
        for strength, image in ((1, place), (0.5, place * [1, -1] + [0, 12])):
            metres = np.linalg.norm(image)
            tones = np.exp(-2j * np.pi * metres * (8 + np.arange(1024) / 3840))
            steering = np.exp(1j * np.pi * image[1] / metres * np.arange(64))
            sample[:, 0] += strength / metres * np.outer(tones, steering)
    _, seconds = timed(lambda: brcl.fit(csi, places, features="formulas"))
    return {"seconds": seconds, "gb": peak_gb() - csi.nbytes / 1e9}


def in_new_process(name: str, folder: Path) -> Figures:
    """A new process has its own peak of memory."""
    program = [sys.executable, __file__, "--alone", name, str(folder)]
    return json.loads(subprocess.check_output(program).splitlines()[-1])


def site(folder: Path) -> Figures:
    return {"now": in_new_process("all_of_the_site", folder)}


def growth(folder: Path) -> Figures:
    berlin = load_set("berlin", folder)
    fitted(berlin, 10)  # imports what a fit needs
    rounds = [[timed(partial(fitted, berlin, n))[1] for n in (100, 1000)] for _ in range(5)]
    return dict(zip(("100", "1000"), np.median(rounds, 0).tolist(), strict=True))


def command_seconds(keys: dict[str, Any]) -> float:
    """Of ``brcl predict`` in a new process."""
    words = [f"{key}={value}" for key, value in keys.items()]
    before = os.times()
    program = [sys.executable, "-c", "from brcl.cli import main; main()", "predict", *words]
    subprocess.run(program, check=True, capture_output=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def assess(folder: Path) -> Figures:
    """Predicting all of Berlin and of the site: the whole command, and its work alone."""
    from brcl.cli import predict

    def work_seconds(keys: dict[str, Any]) -> float:
        with contextlib.redirect_stdout(io.StringIO()):
            return timed(partial(predict.execute, predict.Options(**keys)))[1]

    found = {}
    for name, count in (("berlin", 100), ("berlin", 1000), ("site", 100)):
        data = load_set(name, folder)
        with tempfile.TemporaryDirectory() as out:
            fitted(data, count).save(f"{out}/p.safetensors")
            np.save(f"{out}/h.npy", data.csi)
            keys = {"run": f"{out}/p.safetensors", "out": f"{out}/p.csv"}
            keys |= {"source": f"{out}/h.npy", "layout": "sample,subcarrier,rx,tx"}
            for what, seconds in (("command", command_seconds), ("work", work_seconds)):
                rounds = [[seconds(keys | {"assess": on}) for on in (False, True)] for _ in (1, 2)]
                found[f"{name}, {count:,} labels, the {what}"] = np.min(rounds, 0).tolist()
    return found


class Site:
    """What ``fit`` does with any labels of one set, less its report.

    The features read no label, so they are computed once. Each sample enters the charts as a
    labelled one does: not through itself.
    """

    def __init__(self, data: LabelSet) -> None:
        from brcl.charting.features import fit_features
        from brcl.charting.subset import Subset
        from brcl.predictors.learning.familiarity import fit_familiarity

        self.data, self.csi = data, open_csi(data.csi)
        self.subset = Subset.of(self.csi, 0)
        self.features, self.familiarity = fit_features(self.subset), fit_familiarity(self.subset)

    def fit(self, rows: np.ndarray, labels: np.ndarray) -> Any:
        """The predictor for those labels, with one fold in its report."""
        with (
            mock.patch("brcl.predictors.fitting.fit_features", self.copy_of_features),
            mock.patch("brcl.predictors.fitting.fit_familiarity", return_value=self.familiarity),
            mock.patch("brcl.predictors.fitting.Subset.of", self.with_labels),
            mock.patch("brcl.predictors.report.make_folds", return_value=[np.arange(10)]),
        ):
            given = dict(zip(rows.tolist(), labels, strict=True))
            return brcl.fit(self.csi, given, features="formulas")

    def copy_of_features(self, subset: Any) -> Any:
        return copy.deepcopy(self.features)

    def with_labels(self, data: Any, seed: int, groups: pd.Series) -> Any:
        stored = [groups.get(row, -1 - i) for i, row in enumerate(self.subset.rows)]
        own = torch.tensor(groups.tolist())
        return replace(self.subset, groups=torch.tensor(stored), labelled_groups=own)

    def error(self, predictor: Any) -> float:
        found = predictor(self.data.test_csi).numpy()
        return float(np.linalg.norm(found - self.data.test_labels, axis=1).mean())


def labels_of(name: str, folder: Path) -> Figures:
    data = load_set(name, folder)
    site = Site(data)
    found: Figures = {"halves": {}, "alarms": 0, "wrong": []}
    for axis, values in zip("xy", data.labels.T, strict=False):
        for side, half in (
            ("low", values < np.median(values)),
            ("high", values >= np.median(values)),
        ):
            rows = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(half))[:LABELS])
            label_next = site.fit(rows, data.labels[rows]).label_next
            found["halves"][f"{axis} {side}"] = [bool(label_next), int((~half[label_next]).sum())]
    for draw in range(DRAWS):
        rows = data.draw(draw, LABELS)
        with warnings.catch_warnings(record=True, action="always") as said:
            clean = site.fit(rows, data.labels[rows])
        found["alarms"] += any(str(w.message).startswith("The labels") for w in said)
        if draw < WRONG_DRAWS:
            labels, wrong = data.labels[rows], np.random.default_rng(draw).integers(LABELS)
            labels[wrong] *= 100
            predictor = site.fit(rows, labels)
            named = predictor.left_out == [rows[wrong]]
            found["wrong"].append([bool(named), site.error(predictor) / site.error(clean)])
    return found


PARTS: dict[str, Callable[[Path], Figures]] = {
    "site": site,
    "growth": growth,
    "large": partial(in_new_process, "large_samples"),
    "assess": assess,
    **{f"{name}_labels": partial(labels_of, name) for name in SETS},
}


def table(done: dict[str, Figures]) -> str:
    lines = ["| Case | Measured |", "|---|---|"]
    for when, own in done.get("site", {}).items():
        lines.append(
            f"| All labels of the site but 500, {when} | {own['seconds']:.0f} s, "
            f"{own['gb']:.2f} GB; {own['error']:.2f} m on those 500, and {own['report']:.2f} m in "
            "the report |"
        )
    if own := done.get("growth", {}):
        times = f"{own['1000']:.1f} s against {own['100']:.1f} s: {own['1000'] / own['100']:.1f}"
        lines.append(f"| 1,000 labels against 100, on Berlin | {times} times as long |")
    if own := done.get("large", {}):
        cost = f"{own['gb']:.2f} GB beyond the CSI, in {own['seconds']:.0f} s"
        lines.append(f"| 1,000 labels on 1,024 subcarriers by 64 antennas | {cost} |")
    for case, (plain, assessed) in done.get("assess", {}).items():
        times = f"{assessed:.2f} s against {plain:.2f} s: {assessed / plain:.2f} times as long"
        lines.append(f"| assess=true against plain predict: {case} | {times} |")
    for name in (name for name in SETS if f"{name}_labels" in done):
        own = done[f"{name}_labels"]
        halves = "; ".join(
            f"{half}: a warning, {across} of 5 suggestions across" if warned else f"{half}: none"
            for half, (warned, across) in own["halves"].items()
        )
        named, ratios = zip(*own["wrong"], strict=True)
        lines += [
            f"| Labels from half of {name} | {halves} |",
            f"| Random labels on {name} | A warning in {own['alarms']} of {DRAWS} draws |",
            f"| One label times 100 on {name} | Named in {sum(named)} of {len(named)} draws; the "
            f"error is {min(ratios):.2f} to {max(ratios):.2f} of the clean fit's |",
        ]
    return "\n".join(lines)


def main(folder: str, out: str, *parts: str) -> None:
    done = json.loads(Path(out).read_text()) if Path(out).exists() else {}
    for name in (name for name in parts or PARTS if name not in done):
        done[name] = PARTS[name](Path(folder))
        Path(out).write_text(json.dumps(done, indent=1))
    print(table(done))


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--alone":
        job = {"all_of_the_site": all_of_the_site, "large_samples": large_samples}[sys.argv[2]]
        print(json.dumps(job(Path(sys.argv[3]))))
    else:
        main(*sys.argv[1:])
