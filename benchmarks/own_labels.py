"""``brcl.fit`` on samples that it never saw, and how its cost grows.

Usage: python benchmarks/own_labels.py table DATA_FOLDER OUT.csv [all|formulas] [SET ...]
       python benchmarks/own_labels.py cost DATA_FOLDER
       python benchmarks/own_labels.py growth

``table`` adds the fits that OUT.csv lacks, so it resumes. ``label_sets.py`` names the files.
"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from label_sets import SETS, LabelSet, load_set
from timing import peak_private_bytes, private_bytes

import brcl
from brcl.charting.feature_sets import Spectra
from brcl.charting.features import GAIN, Blocks
from brcl.data import CSIData, open_csi
from brcl.labels import Labels
from brcl.models import Encoder
from brcl.models.embedding import embed_rows
from brcl.predictors import Predictor, read_labels
from brcl.predictors.encoders import controls_for, default_budget, pretrain_on
from brcl.predictors.learning.candidates import Candidates, Plan
from brcl.predictors.learning.space import Space

DRAWS = 3
_OWN_ROWS = ["predictor", "encoder", "no_encoder", "no_unlabelled"]


def given(data: LabelSet, draw: int) -> dict[str, Any]:
    """The arguments of a fit to 100 labels."""
    rows = data.draw(draw).tolist()
    groups = None if data.groups is None else dict(zip(rows, data.groups[rows], strict=True))
    labels = dict(zip(rows, data.labels[rows], strict=True))
    return {"csi": data.csi, "labels": labels, "groups": groups, "kind": data.kind}


def fitted(data: LabelSet, draw: int, **settings: Any) -> Predictor:
    return brcl.fit(**given(data, draw), seed=draw, **settings)


def alone(data: LabelSet, draw: int, encoder: Encoder) -> Iterator[tuple[str, np.ndarray]]:
    """What ``fit(encoder=...)`` predicts with the encoder and each control, without its report."""
    labels = Labels.of(read_labels(**given(data, draw)))
    known, new = open_csi(data.csi[labels.rows]), open_csi(data.test_csi)

    def blocks(module: torch.nn.Module, csi: CSIData) -> Blocks:
        own = embed_rows(module, csi, np.arange(len(csi)), "cpu")
        return {"own": own, GAIN: Spectra(torch.view_as_real(csi[:])).log_gain[:, None]}

    outputs = {"mean": labels.y.mean(0).expand(len(new), -1)}
    for name, module in ({"encoder": encoder} | controls_for(encoder, known, draw, True)).items():
        space = Space(blocks(module, known), ["own"], draw)
        candidates = Candidates(Plan(["own"], {}), space, labels, np.arange(len(labels)))
        outputs[name] = candidates.stack({"own": 1.0})(blocks(module, new))
    classes = labels.target.classes
    for name, found in outputs.items():
        yield name, np.array(classes)[found.argmax(1)] if classes else found.numpy()


def pretrained(data: LabelSet) -> Encoder:
    """That of the default fit to the first draw. It reads no label, so the draws share it."""
    csi, values = open_csi(data.csi), data.kind != "classification"
    return pretrain_on(csi, data.draw(0), None, default_budget(csi), 0, values)[0]


def errors_of(predicted: Any, data: LabelSet) -> np.ndarray:
    """Distances, or 100 for a wrong class and 0 for a right one."""
    found, truth = (np.asarray(v).reshape(len(v), -1) for v in (predicted, data.test_labels))
    if data.kind == "classification":
        return 100.0 * (found != truth)[:, 0]
    return np.linalg.norm(found - truth, axis=1)


def score(data: LabelSet, draw: int, encoder: Encoder | None) -> dict[str, float]:
    """The held-out error of the predictor and of each control, and how true its claims are."""
    predictor = fitted(data, draw, features="all" if encoder else "formulas", encoder=encoder)
    classes = data.kind == "classification"
    errors, sure = errors_of(predictor(data.test_csi), data), predictor.assess(data.test_csi)
    claimed = 100 - 100 * predictor.report.accuracy if classes else predictor.report.mean_error
    found = {"predictor": errors.mean(), "unfamiliar": 1 - sure.familiar.mean()}
    found |= {f"report {name}": claimed[name] for name in _OWN_ROWS if name in claimed}
    doubt = -sure.confidence if classes else sure.radius
    found["surer half"] = errors[doubt.argsort()[: len(errors) // 2]].mean()
    if classes:
        found["confidence"] = sure.confidence.mean()
    else:
        found["within radius"] = (errors <= sure.radius).mean()
    for name, guess in alone(data, draw, encoder) if encoder else ():
        found[f"alone: {name}"] = errors_of(guess, data).mean()
    return found


def table(folder: str, out: str, features: str = "", *sets: str) -> None:
    columns = ["set", "features", "draw", "figure", "value"]
    done = pd.read_csv(out) if Path(out).exists() else pd.DataFrame(columns=columns)
    for name in sets or SETS:
        data = load_set(name, Path(folder))
        for kind in [features] if features else ["all", "formulas"]:
            have = done[(done.set == name) & (done.features == kind)].draw.tolist()
            for draw in (draw for draw in range(DRAWS) if draw not in have):
                found = score(data, draw, pretrained(data) if kind == "all" else None)
                rows = [(name, kind, draw, *pair) for pair in found.items()]
                done = pd.DataFrame([*done.itertuples(index=False), *rows], columns=columns)
                done.to_csv(out, index=False, float_format="%.4g")
    figures = done.groupby(["features", "figure", "set"], sort=False).value
    means, shown = figures.mean().unstack().sort_index(), "{:.3g}".format
    print("The mean over the draws", means.to_string(float_format=shown, na_rep=""), sep="\n")
    spread = figures.std().unstack().xs("predictor", level="figure")
    print("The standard deviation of the predictor", spread.to_string(float_format=shown), sep="\n")


def timed(job: Callable[[], Any]) -> tuple[Any, str]:
    start, used = time.perf_counter(), time.process_time()
    result = job()
    return (
        result,
        f"{time.perf_counter() - start:.1f} s ({time.process_time() - used:.1f} s of CPU)",
    )


def cost(folder: str) -> None:
    berlin, site = (load_set(name, Path(folder)) for name in ("berlin", "site"))
    print(f"{torch.get_num_threads()} threads. Each fit also writes its report and its pictures.")
    with tempfile.TemporaryDirectory() as out:
        print(
            "Berlin, formulas:", timed(lambda: fitted(berlin, 0, features="formulas", out=out))[1]
        )
        print("The site, the default:", timed(lambda: fitted(site, 0, out=out))[1])
        print(f"Its file: {Path(out, 'predictor.safetensors').stat().st_size / 1e6:.1f} MB")
        predictor = brcl.load_predictor(out)
    print("Predicting 5,000 samples:", timed(lambda: predictor(site.csi[:5000]))[1])


def one_size(samples: int, labels: int) -> None:
    """A direct path and an echo from a wall, on 4 subcarriers and 8 antennas."""
    rng = np.random.default_rng(0)
    places, csi = rng.uniform([2, -5], [12, 5], (samples, 2)), 0
    for strength, image in ((1, places), (0.5, places * [1, -1] + [0, 12])):
        metres = np.linalg.norm(image, axis=1)[:, None, None, None]
        turns = metres * (8 + np.arange(4)[:, None, None] / 15)
        steering = np.exp(1j * np.pi * image[:, 1, None, None, None] / metres * np.arange(8))
        csi = csi + strength / metres * np.exp(-2j * np.pi * turns) * steering
    data, known = open_csi(np.asarray(csi, np.complex64)), dict(enumerate(places[:labels]))
    warnings.simplefilter("ignore")
    before = private_bytes()
    peak, seconds = timed(
        lambda: peak_private_bytes(lambda: brcl.fit(data, known, features="formulas"))
    )
    print(f"{samples:,} samples, {labels:,} labels: {seconds}, {(peak - before) / 1e6:.0f} MB")


def growth() -> None:
    for size in ((10_000, 100), (100_000, 100), (10_000, 1_000), (10_000, 10_000)):
        # A new process has no freed memory to reuse.
        process = multiprocessing.get_context("spawn").Process(target=one_size, args=size)
        process.start()
        process.join()


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {"table": table, "cost": cost, "growth": growth}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")  # the tables say who wins
    parts[sys.argv[1]](*sys.argv[2:])
