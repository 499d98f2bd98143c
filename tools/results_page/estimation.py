"""The values and the tables of channel estimation."""

from functools import partial

import pandas as pd

from . import by_seed, cell

RULES = ("least_squares", "lmmse", "estimate", "sparse_bayes")
PRETRAINED = {"brcl": "BRCL", "simclr": "SimCLR", "ae": "AE", "mae": "MAE"}
NETWORKS = ("spectrum", "untrained", "untrained_transformer", "untrained_spectrum", "supervised")
CASES = [(contest, snr_db) for contest in ("cities", "3gpp") for snr_db in (-10, 0, 10)]
CASES += [("extrapolation", 0)]
_PLACES = {"cities": "Cities", "3gpp": "3GPP", "extrapolation": "Extrapolation"}
_cell = partial(cell, decimals=2)


def nmse(contest: str, method: str, snr_db: float | None = None, share: float = 1.0) -> pd.Series:
    where = {"variant": contest, "method": method, "snr_db": snr_db, "label_fraction": share}
    return by_seed("estimation/results.csv", metric="nmse_db", **where)


def gain(
    contest: str, method: str, over: str, snr_db: float | None = 0, share: float = 1.0
) -> pd.Series:
    """By how many dB ``method`` errs less than ``over``."""
    return nmse(contest, over, snr_db, share) - nmse(contest, method, snr_db, share)


def table() -> list[list]:
    rows = [["All labels", *(f"{_PLACES[contest]}, {snr_db} dB" for contest, snr_db in CASES)]]
    for method in (*PRETRAINED, *NETWORKS, *RULES):
        cells = [_cell(nmse(contest, method, snr_db)) for contest, snr_db in CASES]
        rows.append([PRETRAINED.get(method, f"`{method}`"), *cells])
    return rows


def default_table() -> list[list]:
    rows = [["The default pilots", "1% of the labels", "All labels"]]
    for contest, head in (("default", "linear"), ("angular", "angular")):
        for method in ("spectrum", "untrained", "supervised"):
            cells = [_cell(nmse(contest, method, share=share)) for share in (0.01, 1.0)]
            rows.append([f"`{method}`, {head} head", *cells])
    rows.append(["`spectrum`, angular head, fine-tuned", "", _cell(nmse("finetuned", "spectrum"))])
    return rows + [[f"`{rule}`", "", _cell(nmse("default", rule))] for rule in RULES]
