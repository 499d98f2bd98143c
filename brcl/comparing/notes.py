"""What the reader of a comparison must be told: the sentences of its caption."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from brcl.comparing.rows import Arrangement, is_named
from brcl.evaluation.config import EvalConfig
from brcl.evaluation.results import POOLED
from brcl.runs.differences import differing_keys, under

_BUDGET = ("train.steps", "train.batch_size", "data.max_train", "model.domain")


def protocol_of(scores: pd.DataFrame, config: EvalConfig, columns: str | None) -> str:
    """One sentence on what the scores of a table are."""
    shares = ", ".join(f"{100 * share:g}%" for share in sorted({*config.label_fractions}))
    names = scores["test_set"].replace(POOLED, "all test sets together").unique()
    place = "each test set" if columns == "test_set" else " or ".join(names)
    levels = scores["snr_db"].unique()
    noise = f" at {levels[0]:g} dB" if len(levels) == 1 and pd.notna(levels[0]) else ""
    averaged = ["these fractions"] if len({*config.label_fractions}) > 1 else []
    if columns == "label_fraction":
        averaged = []
    if scores["setting"].notna().any() and columns != "setting":
        averaged.append("set sizes or horizons")
    frozen = "Frozen and fine-tuned" if columns == "protocol" else "Frozen"
    return (
        f"{'Fine-tuned' if config.finetune else frozen} encoders, with {shares} of the labels, "
        f"are scored on {place}{noise}."
        + (f" Scores are averaged over {' and over '.join(averaged)}." if averaged else "")
        + (" Heads and rules learn from clean CSI." if config.clean_heads else "")
    )


def cautions_of(rows: Arrangement, baseline: str | Path | None) -> Iterator[str]:
    """Each way in which the rows were not scored alike."""
    if len(rows.groups) > 1:
        keys = differing_keys([group[0].test for group in rows.groups.values()])
        yield (
            f"These runs are not scored on the same test: they differ in {', '.join(keys)}. Each "
            "group has its own controls and baseline, and scores of two groups do not compare."
        )
    for name, group in rows.groups.items():
        where = f" with {name}" if name else ""
        runs = [entry for entry in group if not entry.control]
        if keys := differing_keys([under(entry.conditions, "data") for entry in runs]):
            yield (
                f"The heads of the runs{where} learn from different labelled data, since they "
                f"differ in {', '.join(keys)}. For the same labels, give compare one value of each."
            )
        seeds: dict[tuple, set[int]] = {}
        for entry in runs:
            seeds.setdefault(entry.row, set()).add(entry.seed)
        if len({frozenset(of_row) for of_row in seeds.values()}) > 1:
            yield (
                f"The rows{where} do not all have the same seeds. A difference uses only the seeds "
                "that a row shares with the baseline, so it may not be that of the two means."
            )
        if baseline and not is_named(rows.baselines[name], baseline):
            yield f"No row{where} is {baseline}, so that group has another baseline."


def budgets_of(rows: Arrangement) -> Iterator[str]:
    """A sentence for each training budget, with the rows that had it."""
    labels: dict[tuple, dict[str, None]] = defaultdict(dict)
    for group in rows.groups.values():
        for entry in (entry for entry in group if entry.kind == "run"):
            label = (
                "The study's methods" if entry.published else rows.label(entry, group, rows.keys)
            )
            labels[tuple(entry.settings[key] for key in _BUDGET)][label] = None
    for (steps, size, samples, domain), names in labels.items():
        samples = "all" if samples == "null" else f"at most {samples:,}"
        yield (
            f"{' and '.join(names)} had {steps:,} steps of {size}, on {samples} samples in the "
            f"{domain} domain."
        )
