"""The values and tables on distances and observations. Each value is a series over the seeds."""

from functools import partial

import pandas as pd

from . import by_seed

_score = partial(by_seed, "distances/results.csv")
_MAIN = {
    "position": "mean_error",
    "line_of_sight": "accuracy",
    "beam": "gain_ratio",
    "user_selection": "spearman",
    "future_beam": "rate_ratio",
}
_OBSERVED_METRICS = ("gain_ratio", "top1_accuracy", "loss_db")
_RULES = ["constant", "constant", "sweep", "overlap", "hold_last"]  # in the order of the tasks
_ROWS = {
    "beam_response": "BRCL, `beam_response`",
    "shape": "BRCL, `shape`",
    "chart": "BRCL, `chart`",
    "beam_response_as_chart": "BRCL, `beam_response` with the settings of `chart`",
    "simclr": "SimCLR",
    "untrained": "`untrained`",
    "profiles": "`profiles`",
    "chart_coordinates": "`chart_coordinates`",
}


def site(method: str, task: str, share: float = 0.02) -> pd.Series:
    return _score(
        variant="site", method=method, task=task, metric=_MAIN[task], label_fraction=share
    )


def observed(observe: str, method: str, share: float, metric: str = "gain_ratio") -> pd.Series:
    return _score(variant=observe, method=method, metric=metric, label_fraction=share)


def pilots() -> pd.Series:
    """BRCL's gain ratio from pilots with all labels, over the experiment's seeds and five more."""
    more = by_seed("distances/more_seeds.csv", method="brcl", metric="gain_ratio", label_fraction=1)
    return pd.concat([observed("pilots", "brcl", 1.0), more])


def cold(contest: str, share: float, metric: str = "gain_ratio") -> pd.Series:
    """BRCL under D_BR with ``gain_warmup=0``."""
    where = {"variant": contest, "metric": metric, "label_fraction": share}
    return by_seed("distances/without_warmup.csv", **where)


def seeds(contest: str) -> int:
    return len(_score(variant=contest))


def through_fit(name: str) -> pd.Series:
    return by_seed("distances/positions.csv", "mean_error", set=name, distance="chart")


def indianapolis(method: str) -> pd.Series:
    """The contest of moving users, at -10 dB and horizon 16."""
    return by_seed("contests/indianapolis.csv", method=method, setting=16, metric="rate_ratio")


def _few_and_all(method: str, task: str) -> str:
    decimals = 1 if task == "position" else 3
    return " / ".join(f"{site(method, task, share).mean():.{decimals}f}" for share in (0.02, 1.0))


def task_table() -> list[list]:
    rows = [["", "Position (m)", "Line of sight", "Beam", "User selection", "Future beam"]]
    rows += [[label, *(_few_and_all(method, t) for t in _MAIN)] for method, label in _ROWS.items()]
    rules = [
        f"{_few_and_all(rule, task).split()[0]}, `{rule}`"
        for rule, task in zip(_RULES, _MAIN, strict=True)
    ]
    return [*rows, ["The rule", *rules]]


def observation_table(observe: str) -> list[list]:
    methods = {"brcl": "BRCL", "simclr": "SimCLR"}
    if observe == "sweep":
        methods["simclr_masked"] = "SimCLR with the paper's views"
    methods |= {"untrained": "`untrained`", "supervised": "`supervised`", "sweep": "The tuned rule"}
    header = [
        "Gain ratio, 1% of the labels",
        "All labels",
        "Top-1 accuracy, all",
        "Loss in dB, all",
    ]
    rows: list[list] = [[f"`observe={observe}`", *header]]
    for method, label in methods.items():
        score = partial(observed, observe, method)
        rows.append([label, score(0.01), *(score(1.0, m) for m in _OBSERVED_METRICS)])
    if observe == "pilots":
        all_labels = [cold(observe, 1.0, metric) for metric in _OBSERVED_METRICS]
        rows.insert(2, ["BRCL, `gain_warmup=0`", cold(observe, 0.01), *all_labels])
    return rows
