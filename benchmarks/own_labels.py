"""``brcl.fit`` with its defaults, on samples that nothing was fitted on.

Usage: python benchmarks/own_labels.py position BERLIN_UMA_LOS.mat
       python benchmarks/own_labels.py los DENVER_FOLDER FORT_WORTH_FOLDER
       python benchmarks/own_labels.py growth
"""

import itertools
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.io
import torch
from timing import peak_private_bytes, private_bytes

import brcl
from brcl.data import open_csi
from brcl.data.channel.paths import PathData
from brcl.predictors.learning.head import fit_head
from brcl.predictors.validation import scores


def position(path: str, draws: int = 3, labels: int = 100, tested: int = 500) -> None:
    csi, places = open_csi(path, "H", "tx,sample")[:], scipy.io.loadmat(path)["location"].T
    rows = []
    for draw in range(draws):
        test, rest = np.split(np.random.default_rng(draw).permutation(len(csi)), [tested])
        known = np.where(np.arange(len(rest))[:, None] < labels, places[rest], np.nan)
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            predictor = brcl.fit(csi[rest], known, out=out, seed=draw)
            seconds = time.perf_counter() - start
        for name, estimate in predictor.report["mean_error"].items():
            if name == "mean":
                guess = np.nanmean(known, 0)
            else:
                own = (
                    predictor
                    if name == "predictor"
                    else brcl.fit(csi[rest], known, encoder=name, seed=draw)
                )
                guess = np.asarray(own(csi[test]))
            rows.append((name, np.linalg.norm(guess - places[test], axis=1).mean(), estimate))
        print(f"Draw {draw}: {seconds:.0f} s. {predictor.verdict}", flush=True)
    table = pd.DataFrame(rows, columns=["features", "error", "estimate"])
    table["estimate off by"] = (table["estimate"] / table["error"] - 1).abs()
    print(table.query("features == 'predictor'").round(3))
    print(table.groupby("features", sort=False).agg(["mean", "std"]).round(3).to_string())


def line_of_sight(train: str, test: str, draws: int = 10) -> None:
    source, target = open_csi(train), open_csi(test)
    assert isinstance(source, PathData) and source.labels is not None
    assert isinstance(target, PathData) and target.labels is not None
    flags, truth = source.labels[:, 3] == 1, torch.from_numpy(target.labels[:, 3]).long()
    orders = (np.random.default_rng(draw).permutation(len(flags)) for draw in range(100))
    usable = [order for order in orders if 2 <= flags[order[:13]].sum() <= 11][:draws]
    # Pretraining reads no labels, so one run serves every draw.
    own = brcl.fit(source, {int(i): flags[i] for i in usable[0][:300]}).encoder
    rows = []
    encoders: dict[str, str | torch.nn.Module] = {
        "pretrained on the source": own,
        "gain": "gain",
        "beam_magnitudes": "beam_magnitudes",
    }
    for name, encoder in encoders.items():
        for count, order in itertools.product((13, 50, 300), usable):
            predictor = brcl.fit(source[order[:count]], flags[order[:count]], encoder=encoder)
            outputs = predictor.scores(target)
            said, true = outputs.argmax(1) == 1, truth == 1
            f1 = 2 * (said & true).sum() / (said.sum() + true.sum())
            rows.append(
                (
                    name,
                    count,
                    f1.item(),
                    scores(outputs, torch.eye(2)[truth], predictor.target)["macro_f1"],
                )
            )
    table = pd.DataFrame(rows, columns=["features", "labels", "f1", "macro_f1"])
    print(
        f"Line of sight: {flags.mean():.1%} of the source, {truth.float().mean():.1%} of the target"
    )
    print(table.groupby(["features", "labels"], sort=False).agg(["mean", "std"]).round(3))


def head_cost(count: int) -> None:
    generator = torch.Generator().manual_seed(0)
    places = torch.rand(count, 2, generator=generator)
    features = torch.sin(places @ (9 * torch.randn(2, 257, generator=generator)))
    start, before = time.perf_counter(), private_bytes()
    peak = peak_private_bytes(
        lambda: fit_head(features, places.double(), np.arange(count), False, 0)
    )
    print(
        f"{count:,} labels: {time.perf_counter() - start:.1f} s, {(peak - before) / 1e6:.0f} MB "
        f"beyond {features.nbytes / 1e6:.0f} MB of features",
        flush=True,
    )


def growth() -> None:
    for count in (1_000, 10_000, 100_000):  # a new process has no freed memory to reuse
        process = multiprocessing.get_context("spawn").Process(target=head_cost, args=[count])
        process.start()
        process.join()


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {
        "position": position,
        "los": line_of_sight,
        "growth": growth,
    }
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")  # the tables say who wins
    parts[sys.argv[1]](*sys.argv[2:])
