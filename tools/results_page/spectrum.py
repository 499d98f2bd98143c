"""The values and the tables of the backbone ``spectrum``."""

from functools import partial

import pandas as pd

from . import by_seed, distances, tr38901

_METRICS = {
    "beam": "gain_ratio",
    "user_selection": "spearman",
    "line_of_sight": "accuracy",
    "position": "mean_error",
}
_WORDS = {"beam": "beams", "user_selection": "users", "line_of_sight": "line of sight"}


def score(contest: str, method: str, task: str, share: float = 0.01) -> pd.Series:
    where = {"variant": contest, "method": method, "task": task, "label_fraction": share}
    return by_seed("spectrum/results.csv", metric=_METRICS[task], **where)


def seconds(model: str) -> pd.Series:
    """The CPU time of a whole ``brcl pretrain``."""
    return by_seed("spectrum/seconds.csv", "cpu_s", model=model)


def _cnn(contest: str, task: str, share: float) -> pd.Series:
    """Outside the cities, the CNN is that of the experiment with the same data and protocol."""
    if contest == "3gpp":
        return {"beam": tr38901.beam, "user_selection": tr38901.users}[task]("brcl", share)
    if contest == "site":
        return distances.site("chart", task, share)
    return score(contest, "cnn", task, share)


def _best_control(contest: str, task: str, share: float) -> str:
    """Among the formulas and the rules."""
    means = {}
    for name in ("sweep", "overlap", "beam_powers", "profiles", "chart_coordinates", "constant"):
        try:
            means[name] = score(contest, name, task, share).mean()
        except LookupError:  # it does not apply to this task
            continue
    best = (min if task == "position" else max)(means, key=means.__getitem__)
    return f"{means[best]:.3f}, `{best}`"


def table() -> list[list]:
    cases = [("cities", "Cities", task) for task in _WORDS]
    cases += [("3gpp", "3GPP", task) for task in ("beam", "user_selection")]
    cases += [("site", "Site", "position")]
    rows: list[list] = [["", "Labels", "`spectrum`", "`untrained`", "The CNN", "The best control"]]
    for contest, place, task in cases:
        for share in (0.02 if task == "position" else 0.01, 1.0):
            of = partial(score, contest, task=task, share=share)
            label = f"{place}, {_WORDS.get(task, 'position (m)')}"
            others = _cnn(contest, task, share), _best_control(contest, task, share)
            rows.append([label, f"{share:.0%}", of("spectrum"), of("untrained"), *others])
    return rows
