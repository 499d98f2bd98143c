"""From the parts of an experiment to its tables and figures."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from brcl import plots
from brcl._core.errors import BRCLError, reading, warn
from brcl._core.tables import read_table, write_table
from brcl.evaluation.results import RESULTS, merge, read_results
from brcl.experiments.config import Experiment
from brcl.experiments.plan import ABLATED, ABLATED_METHOD, planned_parts
from brcl.experiments.record import PARTS, mixed_origins, read_manifest
from brcl.methods import METHODS
from brcl.plots.style import headline, least_noisy

_CURVES, _ROUTE = "curves", "route"


class Tables(NamedTuple):
    """The tables of an experiment, each stored as ``NAME.csv``. One not yet measured is empty.

    Every table has the column ``seed``. Ratios and probabilities lie between 0 and 1.

    Attributes:
        results: the scores, with the columns of ``results.csv``.
        transfer: for each ``similarity``, the mean ``gain_ratio`` that a sample gets from the best
            beam of its nearest neighbour.
        targets: the top-8 soft targets of one batch of 32: ``anchor``, ``neighbour`` and
            ``probability``.
        ranks: for ``k`` neighbours in a batch of 256, the mean target ``probability`` at each
            ``rank``, and the ``effective_neighbours``, which is the mean exponential of the
            entropy.
        regret: ``d_br`` and the mean ``squared_regret`` of pairs of samples. ``pairs`` is
            ``global`` for random pairs, and ``top16`` for neighbours.
        alignment: for each ``method`` and ``variant``, the ``pearson`` and ``spearman`` correlation
            of distances between representations with a ``reference`` distance, such as ``d_br``.
        pairs: for some pairs of samples and each ``method``, the ``gram`` distance and the
            ``embedding`` distance, each divided by its largest value.
    """

    results: pd.DataFrame
    transfer: pd.DataFrame
    targets: pd.DataFrame
    ranks: pd.DataFrame
    regret: pd.DataFrame
    alignment: pd.DataFrame
    pairs: pd.DataFrame

    @property
    def main(self) -> pd.DataFrame:
        """``results`` without the ablations, and of each task only the least noisy rows."""
        return least_noisy(self.by_snr)

    @property
    def by_snr(self) -> pd.DataFrame:
        """``results`` without the ablations, at every SNR."""
        return self.results[self.results["variant"] == ""]

    @property
    def ablation(self) -> pd.DataFrame:
        """For each weight and value: alignment with D_BR, and beam selection with fewest labels."""
        beam = headline(self.results, "beam")
        beam = beam[beam["label_fraction"] == beam["label_fraction"].min()]
        runs = self.alignment[self.alignment["reference"] == "d_br"].merge(
            beam[["method", "variant", "seed", "value"]].rename(columns={"value": "gain_ratio"})
        )
        terms = [
            name for name in ("d_shape", "gain") if (self.alignment["reference"] == name).any()
        ]
        for name in terms:
            term = self.alignment[self.alignment["reference"] == name]
            term = term[["method", "variant", "seed", "pearson"]]
            runs = runs.merge(term.rename(columns={"pearson": f"pearson_{name}"}), how="left")
        runs = runs[runs["method"] == ABLATED_METHOD]
        runs = runs[runs["seed"].isin(runs.loc[runs["variant"] != "", "seed"])]
        parts = []
        for name in ABLATED:
            values = runs["variant"].str.extract(rf"^method\.{name}=(.*)")[0].astype(float)
            values[runs["variant"] == ""] = METHODS[ABLATED_METHOD].defaults()[name]
            parts.append(runs.assign(weight=name, value=values).dropna(subset="value"))
        columns = ["weight", "value", "seed", "pearson", "spearman", "gain_ratio"]
        columns += [f"pearson_{name}" for name in terms]
        return pd.concat(parts)[columns].sort_values(["weight", "value"], ignore_index=True)


def _read(path: Path) -> pd.DataFrame:
    with reading(path, "Delete it and collect again."):
        return read_table(path)


def load_tables(folder: str | Path) -> Tables:
    """Read the tables that :func:`collect` has written.

    Args:
        folder: the folder of an experiment, such as ``results``. It holds ``experiment.json``.
    """
    folder = Path(folder).expanduser()
    read_manifest(folder)
    paths = [folder / f"{name}.csv" for name in Tables._fields[1:]]
    return Tables(
        read_results(folder), *(_read(p) if p.exists() else pd.DataFrame() for p in paths)
    )


def load_curves(folder: str | Path) -> pd.DataFrame:
    """Read the training curves that :func:`collect` has written.

    Args:
        folder: the folder of an experiment.

    Returns:
        A row for each logged ``step`` of each ``method``, ``variant`` and ``seed``, with the
            ``loss``, the ``validation_gain_ratio`` and the ``effective_rank``. It is empty if no
            curves were collected.
    """
    path = Path(folder).expanduser() / f"{_CURVES}.csv"
    return _read(path) if path.exists() else pd.DataFrame()


def selection_table(results: pd.DataFrame) -> pd.DataFrame:
    """User selection averaged over group sizes and label fractions: mean and spread over seeds.

    Args:
        results: rows of ``results.csv`` with one variant and protocol of each method, such as
            :attr:`Tables.main`.

    Returns:
        A row for each method, with the columns ``METRIC_mean`` and ``METRIC_std`` for each metric.
    """
    rows = headline(results, "user_selection")
    if rows.groupby("method")[["variant", "protocol"]].nunique().gt(1).any(axis=None):
        raise BRCLError(
            "These results hold a method under several variants or protocols, which one row would "
            "average. Select one first, such as results.query(\"protocol == 'frozen'\")."
        )
    by_seed = rows.pivot_table("value", ["method", "seed"], "metric", sort=False)
    table = by_seed.groupby("method", sort=False).agg(["mean", "std"])
    table.columns = pd.Index([f"{metric}_{what}" for metric, what in table.columns])
    return table


def _save(out: Path, name: str, figure: plots.Figure) -> None:
    plots.save_figure(figure, out / "figures" / f"{name}.png")


def _draw_contests(experiment: Experiment, results: pd.DataFrame, out: Path) -> None:
    """The figures of each contest that has entrants, and one for each task of all the others."""
    save = partial(_save, out)
    for name, contest in experiment.contests.items():
        if contest.entrants and len(rows := results[results["variant"] == name]):
            save(name, plots.plot_entrants(rows, contest.entrants))
            for task, of_task in rows.groupby("task"):
                if of_task["snr_db"].nunique() > 1:
                    save(f"{name}_{task}_snr", plots.plot_snr(of_task, str(task)))
            results = results.drop(rows.index)
    for task in results["task"].unique():
        save(task, plots.plot_contests(results, task))
    if (route := out / f"{_ROUTE}.csv").exists():
        save(_ROUTE, plots.plot_route(_read(route)))


def _draw(tables: Tables, out: Path) -> None:
    save = partial(_save, out)
    if len(tables.transfer):
        save("transfer", plots.plot_transfer(tables.transfer))
        save("targets", plots.plot_targets(tables.targets, tables.ranks))
        save("regret", plots.plot_regret(tables.regret))
    if len(tables.pairs):
        save("alignment", plots.plot_alignment(tables.pairs, tables.alignment))
    if len(curves := load_curves(out)):
        save("curves", plots.plot_curves(curves))
    plots.save_task_figures(tables.by_snr, out / "figures")
    derived = {}
    if (tables.main["task"] == "user_selection").any():
        derived["user_selection"] = selection_table(tables.main).reset_index()
        save("user_selection_table", plots.plot_selection_table(selection_table(tables.main)))
    if len(tables.alignment) and len(ablation := tables.ablation):
        derived["ablation"] = ablation
        save("ablation", plots.plot_ablation(ablation))
    if tables.results["variant"].str.match("model|augment").any():
        save("recipe", plots.plot_recipe(tables.results))
    for name, table in derived.items():
        write_table(out / f"{name}.csv", table)


def _join(experiment: Experiment, out: Path) -> None:
    order = {name: i for i, name in enumerate(planned_parts(experiment))}
    parts = sorted((out / PARTS).glob("[!.]*"), key=lambda p: (order.get(p.name, len(order)), p))
    if not parts:
        raise BRCLError(f"{out} has no finished part to collect. Run reproduce with stage=all.")
    if missing := sorted(order.keys() - {part.name for part in parts}):
        warn(f"{len(missing)} runs are not yet scored, such as {missing[0]}.")
    if mixed := mixed_origins(parts):
        warn(
            f"The results in {out / PARTS} were not all made alike: they differ in {mixed[0]}. "
            "Run reproduce on the whole experiment, which checks each of them again."
        )
    joined = {"results": merge(*map(read_results, parts))}
    for name in (*Tables._fields[1:], _CURVES, _ROUTE):
        paths = [part / f"{name}.csv" for part in parts]
        tables = [_read(path) for path in paths if path.exists()]
        if tables:
            joined[name] = pd.concat(tables, ignore_index=True)
    for name, table in joined.items():
        write_table(out / f"{name}.csv", table)


def collect(out: str | Path) -> Tables:
    """Join the finished parts in ``out`` into its tables, and draw what they allow.

    Of a folder that has kept its tables but not its parts, only the figures are drawn again.

    Args:
        out: the folder that :func:`reproduce` worked in. It gets a CSV file for each table, and PNG
            files under ``figures/``.

    Returns:
        The tables, as :func:`load_tables` reads them.
    """
    out = Path(out).expanduser()
    experiment = Experiment(**read_manifest(out)["experiment"])
    if any((out / PARTS).glob("[!.]*")) or not (out / RESULTS).exists():
        _join(experiment, out)
    tables = load_tables(out)
    if experiment.contests:
        _draw_contests(experiment, tables.results, out)
    else:
        _draw(tables, out)
    return tables
