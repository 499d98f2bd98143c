"""The values and the table of the experiment on 3GPP channels."""

from functools import partial

import pandas as pd

from brcl.plots.style import style_of

from . import by_seed

_score = partial(by_seed, "3gpp/results.csv")
_METHODS = ["brcl", "simclr", "ae"]
_TASKS_OF = {"beam_powers": "beam", "sweep": "beam", "overlap": "user_selection"}


def beam(method: str, labels: float) -> pd.Series:
    return _score(task="beam", method=method, label_fraction=labels, metric="gain_ratio")


def users(method: str, labels: float) -> pd.Series:
    return _score(task="user_selection", method=method, label_fraction=labels, metric="spearman")


def transfer(similarity: str) -> pd.Series:
    return by_seed("3gpp/transfer.csv", "gain_ratio", similarity=similarity)


def cold(task: str, labels: float) -> pd.Series:
    """BRCL with ``gain_warmup=0``."""
    metric = "gain_ratio" if task == "beam" else "spearman"
    return by_seed("3gpp/without_warmup.csv", task=task, label_fraction=labels, metric=metric)


def _cells(method: str) -> list[pd.Series | str]:
    scores = {"beam": beam, "user_selection": users}
    return [
        score(method, labels) if _TASKS_OF.get(method, task) == task else ""
        for task, score in scores.items()
        for labels in (0.01, 1)
    ]


def table() -> list[list]:
    rows: list[list] = [["", "Beams, 1%", "Beams, 100%", "Users, 1%", "Users, 100%"]]
    rows += [[style_of(method)["label"], *_cells(method)] for method in _METHODS]
    rows += [[f"`{name}`", *_cells(name)] for name in ("untrained", "supervised", *_TASKS_OF)]
    without = [cold(task, labels) for task in ("beam", "user_selection") for labels in (0.01, 1)]
    rows.insert(2, ["BRCL, `gain_warmup=0`", *without])
    return rows
