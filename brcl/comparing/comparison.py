"""``compare``: find the runs, score what is missing, and write the table and the figures."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

import pandas as pd
from matplotlib.figure import Figure

from brcl._core.devices import announce_device, describe_device, pick_device
from brcl._core.errors import BRCLError, warn
from brcl._core.files import folder_from, read_versioned_json, write_json, write_text
from brcl._core.locks import lock_for
from brcl._core.precision import default_torch_mode
from brcl._core.settings import to_dict
from brcl._core.tables import as_csv
from brcl.comparing.candidates import (
    Candidate,
    DataChoice,
    data_for,
    distinct_rows,
    open_candidate,
    with_typed_keys,
)
from brcl.comparing.encoders import Place, open_encoders
from brcl.comparing.figures import figures_of
from brcl.comparing.finding import RunName, find_runs
from brcl.comparing.formats import Report
from brcl.comparing.notes import budgets_of, cautions_of, protocol_of
from brcl.comparing.rows import Arrangement, TableEntry, require_named
from brcl.comparing.scoring import Extras, SharedScorer, shared_scorers
from brcl.comparing.study import Study
from brcl.comparing.table import Columns, in_columns, main_scores, tabulate, winning_controls
from brcl.data import load_splits
from brcl.evaluation.config import EvalConfig, trust_of
from brcl.parts import PartSpec, Trust
from brcl.parts.importing import Untrusted
from brcl.plots.layout import Style, save_figure
from brcl.runs.differences import under, without
from brcl.runs.folder import package_versions

FORMAT_VERSION = 1
RECORD, MARKDOWN = "comparison.json", "table.md"
_SEEDS = (0, 1, 2)  # for encoders that have no runs beside them


def _open(
    folders: list[Path], data: DataChoice, split: str, trust: Trust, faults: dict[str, str]
) -> list[Candidate]:
    candidates = []
    load = cache(load_splits)  # runs with the same data and seed share their splits
    for folder in folders:
        try:
            candidates.append(open_candidate(folder, data, split, trust, load))
        except Untrusted:
            raise  # nothing is wrong with the run, and the table would lack the user's own method
        except BRCLError as error:
            faults[str(folder)] = str(error)
    return candidates


def _fewest_samples(runs: Sequence[Candidate]) -> int | None:
    """The least ``data.max_train``, if that alone would give two runs' heads different labels."""
    data = {frozenset(under(each.entry.conditions, "data").items()) for each in runs}
    rest = {frozenset(without(dict(settings), "data.max_train").items()) for settings in data}
    sizes = (each.splits.config.max_train for each in runs)
    return min(filter(None, sizes)) if len(rest) < len(data) else None


def _places(runs: Sequence[Candidate], data: DataChoice, study: Study | None) -> list[Place]:
    """Where an encoder that is no run is scored."""
    if runs and not study:
        return [(each.splits, each.entry.seed, each.observation) for each in runs]
    seeds = study.experiment.seeds if study else _SEEDS
    return [(load_splits(data_for(None, data), seed), seed, None) for seed in seeds]


def _candidates(
    runs: RunName | Iterable[RunName],
    encoders: Sequence[PartSpec],
    data: DataChoice,
    split: str,
    trust: Trust,
    study: Study | None,
    faults: dict[str, str],
    notes: list[str],
) -> list[Candidate]:
    """The runs and the encoders. ``faults`` gets the runs that are left out."""
    folders = find_runs(runs) if runs or not encoders else []
    found = _open(folders, data, split, trust, faults)
    if fewest := _fewest_samples(found):
        changes = dict(data) if isinstance(data, Mapping) else {}
        found = _open(folders, changes | {"max_train": fewest}, split, trust, faults)
        notes.append(f"All heads draw their labels from the same {fewest:,} samples.")
    if encoders:
        places, names = _places(found, data, study), {each.entry.method for each in found}
        found += open_encoders(encoders, places, split, trust, names, notes)
    if study:
        faults |= {each.origin: why for each in found if (why := study.refusal(each.entry))}
        found = [each for each in found if each.origin not in faults]
    return with_typed_keys(found)


def _score(
    scorers: list[SharedScorer], faults: dict[str, str]
) -> tuple[list[TableEntry], dict[tuple[str, str], bool]]:
    """The runs and the controls with their scores, and whether a metric's higher is better."""
    runs: list[Candidate] = []
    controls: list[Candidate] = []
    directions: dict[tuple[str, str], bool] = {}
    while scorers:
        shared = scorers.pop(0)  # so that only one seed's labels are in memory
        scored = list(shared.runs(faults))
        runs += scored
        controls += shared.controls(scored)
        directions |= shared.scorer.directions
    return [each.entry for each in (*runs, *distinct_rows(controls)[0])], directions


def _require_any(found: list[Any], faults: dict[str, str]) -> None:
    if not found:
        folder, reason = next(iter(faults.items()))
        raise BRCLError(f"None of the {len(faults)} runs can be scored. For {folder}: {reason}")


def _write(
    out: Path,
    report: Report,
    rows: Arrangement,
    figures: Iterable[tuple[str, Figure]],
    record: dict[str, Any],
) -> None:
    """Write all files, and remove those of an earlier comparison that this one does not have."""
    only_printed = ["rule"] if rows.names else ["rule", "label"]
    texts = {
        "table.csv": as_csv(report.table.drop(columns=only_printed), 12),
        MARKDOWN: report.markdown(),
        "table.tex": report.latex(),
    }
    for file, name in (("scores.csv", "results"), ("correlations.csv", "alignment")):
        if len(table := rows.joined(name)):
            texts[file] = as_csv(table.drop(columns=["look", "rule", "baseline"]), 15)
    files, captions = list(texts), {}
    for name, text in texts.items():
        write_text(out / name, text)
    for name, figure in figures:
        captions[name] = figure.get_label()
        for file in (f"{name}.png", f"{name}.pdf"):
            save_figure(figure, out / file)
            files.append(file)
    with suppress(BRCLError):
        earlier = read_versioned_json(out / RECORD, FORMAT_VERSION).get("files", [])
        for path in list(out.iterdir()):
            if path.name in earlier and path.name not in files:
                path.unlink()
    record = record | {"files": files, "captions": captions}
    write_json(out / RECORD, {"format_version": FORMAT_VERSION, **record})


@default_torch_mode()
def compare(
    runs: RunName | Iterable[RunName] = (),
    config: EvalConfig | Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    trust: Trust = None,
    baseline: str | Path | None = None,
    data: DataChoice = None,
    encoders: Sequence[PartSpec] = (),
    against: Literal["study"] | None = None,
    names: Mapping[str, str] | None = None,
    columns: Columns | None = None,
    cost: bool = False,
    style: Style = "column",
) -> pd.DataFrame:
    """Score runs alike, and return a table with a row for each setting and each control.

    Runs that differ only in their seed share a row, and each is scored with its own seed. Scores
    are kept in each run's ``scores.json``, so a second call measures only what is new. An
    unfinished or damaged run is left out with a warning. Runs with different test data or
    observations form groups, each with its own controls and baseline.

    Args:
        runs: one or several of: a run, its folder, a folder with runs at any depth, a pattern
            such as ``runs/brcl-*``, and a shipped encoder.
        config: the tasks, label fractions and controls, as for :func:`brcl.evaluate`.
        out: a folder for ``table.csv``, ``table.md``, ``table.tex``, the scores of each seed, and
            each figure as PNG and PDF.
        trust: the modules or classes that the runs need, as for :func:`brcl.load_encoder`.
        baseline: the row that differences are taken from: a method, a control, a run's folder, or
            settings such as ``"brcl,method.alpha=0.5"``. By default, and among several that fit,
            it is the first method's row that is nearest to the default settings.
        data: where heads learn and are tested, in place of each run's own data: settings, one
            source, or a dictionary of the keys to change, such as ``{"max_test": 1000}``.
        encoders: further rows: modules that map CSI to vectors, parts that build one, or encoder
            files. A mapping gives one a ``name``, and may say what it was ``trained_on``. They get
            the runs' data and seeds, or with no runs ``data`` and three seeds.
        against: ``"study"`` scores as the published study did, and adds its rows.
        names: new labels for rows, each under the words that ``baseline`` would take for it.
        columns: print a column for each ``label_fraction``, ``test_set``, ``snr_db``, ``setting``
            or ``protocol``. The last scores each network both frozen and fine-tuned.
        cost: add each network's ``parameters``, and its ``flops`` and ``time_ms`` for one sample.
        style: of the figures: ``column``, ``page`` or ``screen``.

    Returns:
        The columns ``method``, each key in which rows differ, ``control``, ``baseline``, ``seeds``
        and, if there are several, ``group``. For each task, ``TASK_mean`` and ``TASK_std`` are
        over seeds, of its main score averaged over label fractions, set sizes and horizons.
        ``TASK_diff`` is the difference from the baseline, paired by seed, ``TASK_diff_low`` and
        ``TASK_diff_high`` its 95% interval, and ``TASK_verdict`` is ``better``, ``worse``,
        ``equal`` or ``too few seeds``. ``columns`` adds the same for ``TASK@VALUE``. ``label`` is
        what a row is printed as, and ``attrs["notes"]`` has the sentences of the caption.
    """
    config = config if isinstance(config, EvalConfig) else EvalConfig(**(config or {}))
    folder = None if out is None else folder_from(out)
    for key, value, kind in (("columns", columns, Columns), ("style", style, Style)):
        if value and value not in get_args(kind):
            raise BRCLError(f"{key}={value} is unknown. Use one of {', '.join(get_args(kind))}.")
    if against and (against != "study" or data or columns == "protocol"):
        raise BRCLError("against takes only study, which fixes the data and the protocol.")
    if study := Study(config) if against else None:
        config, data = study.config, study.experiment.data
    if columns == "protocol":
        config = replace(config, finetune=False)
    if not isinstance(encoders, list | tuple):
        encoders = [encoders]

    faults: dict[str, str] = {}
    notes: list[str] = []
    trust = [trust, trust_of(config)]
    found = _candidates(runs, encoders, data, config.split, trust, study, faults, notes)
    candidates, copies = distinct_rows(found)
    _require_any(candidates, faults)
    extras = Extras(folder, columns == "protocol", cost)
    scorers = shared_scorers(candidates, study.to_measure(candidates) if study else config, extras)
    known = [each.entry for each in candidates]
    controls = {name: None for shared in scorers for name in shared.control_names()}
    known += [replace(run, method=name, folder=None) for name in controls for run in known]
    known += study.entries(known[0]) if study else []
    for key, words in [("baseline", baseline), *(("names", words) for words in names or ())]:
        require_named(known, key, words)
    if folder:
        with lock_for(folder / RECORD):
            pass  # a folder that cannot be written is refused before any work

    announce_device(config.device)
    entries, directions = _score(scorers, faults)
    _require_any(entries, faults)

    if study:
        entries = study.joined(entries, notes)
    rows = Arrangement.of(entries, baseline, names or {})
    results = rows.joined("results")
    tasks = main_scores(results, directions)
    scores, printed = in_columns(results, tasks, columns)
    table = tabulate(scores, rows.keys, tasks | printed)
    cautions = [*cautions_of(rows, baseline), *copies]
    for caution in [*cautions, *(f"{run} is left out. {why}" for run, why in faults.items())]:
        warn(caution)
    if faults:
        cautions.append(f"Left out, since they cannot be scored: {', '.join(faults)}.")
    notes = [protocol_of(scores, config, columns), *(budgets_of(rows) if study else ()), *notes]
    if cost:
        notes.append(f"Costs are for one sample, on {describe_device(pick_device(config.device))}.")
    table.attrs["notes"] = [*notes, *winning_controls(table, tasks), *cautions]
    if folder:
        record = {
            "runs": [str(entry.folder) for entry in entries if entry.folder],
            "left_out": faults,
            "encoders": {c.origin: c.digest for c in candidates if c.entry.kind == "encoder"},
            "evaluation": to_dict(config),
            "versions": package_versions(),
        }
        with lock_for(folder / RECORD):
            report = Report(table, printed, table.attrs["notes"])
            _write(folder, report, rows, figures_of(rows, tasks, style), record)
    return table
