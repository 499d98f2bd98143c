"""``reproduce``: the runs, scores and analyses of an experiment that are still missing."""

from itertools import product
from pathlib import Path

import pandas as pd

from brcl._core.devices import announce_device
from brcl._core.errors import BRCLError, warn
from brcl._core.precision import default_torch_mode
from brcl.data import load_splits
from brcl.data.observations.observation import Observation
from brcl.evaluation.alignment import Alignment
from brcl.evaluation.contenders import Beside, named_controls, of_control, of_encoder
from brcl.evaluation.evaluate import open_for_scoring
from brcl.evaluation.kept import KeptTables
from brcl.evaluation.results import merge
from brcl.evaluation.scoring import Scorer, Tables
from brcl.experiments.config import Experiment, Stage
from brcl.experiments.geometry import GEOMETRY_TABLES, geometry
from brcl.experiments.plan import PlannedRun, planned_runs
from brcl.experiments.record import PARTS, Piece, as_begun, claim
from brcl.methods import Method
from brcl.parts import PartSpec, Trust
from brcl.parts.part import split_name
from brcl.runs.folder import ENCODER, Run, open_run, run_name
from brcl.training.layers import with_typed
from brcl.training.pretraining import pretrain
from brcl.training.recipe import Recipe

GEOMETRY = "geometry"
_CURVES = ["step", "loss", "validation_gain_ratio", "effective_rank"]


class _Seed:
    """One seed of the experiment's own protocol, or of one contest."""

    def __init__(
        self, experiment: Experiment, contest: str, seed: int, out: Path, stage: Stage, trust: Trust
    ) -> None:
        self.experiment, self.contest, self.seed = experiment, contest, seed
        self.out, self.stage, self.trust = out, stage, trust
        self.plan = [r for r in planned_runs(experiment) if (r.contest, r.seed) == (contest, seed)]
        data, config = experiment.protocol_of(contest)
        if self.plan:
            splits = load_splits(data, seed)
        else:
            self.trained = open_run(experiment.contests[contest].run, trust)
            self.encoder, splits = open_for_scoring(self.trained, data, config, seed)
        if not contest and len(splits.validation) < 4:
            raise BRCLError("The analyses need validation samples. Raise data.validation_fraction.")
        self.scorer = Scorer(splits, config, seed)
        self.folder_of_scores = out / "scores" / run_name(contest, "", seed)
        self.alignment = Alignment(self.scorer, experiment.analysis_samples)

    def _piece(self, name: str, variant: str, plan: list[PlannedRun]) -> Piece | None:
        """A piece to fill, once its runs are trained. None if there is nothing to score."""
        piece = Piece(self.out / PARTS / run_name(name, variant, self.seed))
        folders = [self.out / "runs" / run.name for run in plan]
        stays = piece.is_of_earlier_release or not all(map(Path.exists, folders))
        stays = stays and piece.folder.exists()
        for planned, folder in zip(plan, folders, strict=True):
            if folder.exists() or not stays:
                piece.runs[planned.method] = self._trained(planned, folder)
        if stays and self.stage != "pretrain":
            warn(
                f"Results in {self.out / PARTS} stay unchecked, since brcl 0.2 measured them or "
                "their runs are gone. To measure one again, delete its folder there."
            )
        return None if stays or self.stage == "pretrain" else piece

    def _trained(self, planned: PlannedRun, folder: Path) -> Run:
        """The run. A finished one is only checked, which any device can do."""
        arguments, finished = planned.arguments(self.experiment), (folder / ENCODER).is_file()
        if finished:
            arguments["train"] = with_typed(arguments["train"], {"accelerator": "auto"})
        elif self.stage == "evaluate":
            return open_run(folder)  # which says what is missing
        how = {"variant": planned.variant, "trust": self.trust, "check": not finished}
        return pretrain(folder, **arguments, **how)

    def _beside(self) -> Beside:
        """Controls take the network of the first method that trains a CNN by default, if any."""
        recipes = [
            Recipe.of(**run.arguments(self.experiment)) for run in self.plan if not run.variant
        ]
        usual = (each for each in recipes if each.method.target.architecture == Method.architecture)
        recipe = next(usual, recipes[0])
        train = self.scorer.splits.train
        observation = Observation.fitted(recipe.observe, train) if recipe.observe else None
        return Beside(recipe.model, recipe.backbone.name, observation)

    def _controls(self, beside: Beside) -> dict[str, PartSpec]:
        taken = {run.method for run in self.plan} | {GEOMETRY}
        return named_controls(self.scorer, beside.observation is not None, taken)

    def method(self, planned: PlannedRun) -> None:
        """The scores of a run, and its alignment. An ablation is scored on beams only."""
        if not (piece := self._piece(planned.method, planned.variant, [planned])):
            return
        scorer, run, name = self.scorer, piece.runs[planned.method], planned.method
        encoder, kept = run.encoder(), KeptTables([run.folder], self.folder_of_scores)
        beams = of_encoder(scorer, encoder, name, tasks=[scorer.config.beam])
        contender = beams if planned.variant else of_encoder(scorer, encoder, name)
        results = piece.score(scorer, contender, kept, planned.variant)
        tables = self.alignment.of(contender, kept)
        if planned.variant or self.seed != self.experiment.seeds[0]:
            del tables["pairs"]
        if not planned.variant:
            tables["curves"] = run.log().reindex(columns=_CURVES)
            if levels := self.experiment.beam_snr_db:
                results = merge(results, scorer.score(beams, kept, levels=levels))
        columns = {"method": name, "variant": planned.variant, "seed": self.seed}
        piece.write({"results": results} | {k: t.assign(**columns) for k, t in tables.items()})

    def controls(self, only: str | None) -> None:
        """The scores of each control. One that trains from scratch gets no further SNRs."""
        beside, scorer = self._beside(), self.scorer
        kept = KeptTables(out=self.folder_of_scores)
        for name, spec in self._controls(beside).items():
            if only in (None, name) and (piece := self._piece(name, "", [])):
                control = of_control(scorer, spec, beside, name)
                results = piece.score(scorer, control, kept)
                trains = any(entry.training == "from scratch" for entry in control.entries)
                if (levels := self.experiment.beam_snr_db) and not trains:
                    beams = of_control(scorer, spec, beside, name, [scorer.config.beam])
                    results = merge(results, scorer.score(beams, kept, levels=levels))
                piece.write({"results": results})

    def geometry(self) -> None:
        """What D_BR does before any training."""
        scorer, count = self.scorer, self.experiment.analysis_samples

        def compute() -> Tables:
            return geometry(scorer.splits.train, scorer.stats, count, self.seed)

        if piece := self._piece(GEOMETRY, "", []):
            kept = KeptTables(out=self.folder_of_scores)
            tables = scorer.analysis(None, kept, GEOMETRY_TABLES, count, compute)
            piece.write({key: table.assign(seed=self.seed) for key, table in tables.items()})

    def hold_contest(self) -> None:
        """The entrants or the trained run, with the controls. The contest is their ``variant``."""
        if not (piece := self._piece(self.contest, "", self.plan)):
            return
        scorer, results = self.scorer, []
        runs = piece.runs or {self.experiment.contests[self.contest].run: self.trained}
        for name, run in runs.items():
            contender = of_encoder(scorer, run.encoder() if self.plan else self.encoder, name)
            kept = KeptTables([run.folder], self.folder_of_scores)
            results.append(piece.score(scorer, contender, kept))
        beside = self._beside() if self.plan else Beside.of(self.encoder)
        kept = KeptTables(out=self.folder_of_scores)
        for name, spec in self._controls(beside).items():
            results.append(piece.score(scorer, of_control(scorer, spec, beside, name), kept))
        tables: dict[str, pd.DataFrame] = {"results": merge(*results)}
        if not self.plan and self.seed == self.experiment.seeds[0] and len(scorer.route_table()):
            tables["route"] = scorer.route_table()
        piece.write({key: table.assign(variant=self.contest) for key, table in tables.items()})


@default_torch_mode()
def reproduce(
    experiment: Experiment,
    out: str | Path,
    stage: Stage = "all",
    only: str | None = None,
    seed: int | None = None,
    trust: Trust = None,
) -> None:
    """Do the missing work of an experiment in the folder ``out``.

    Finished runs are checked as :func:`brcl.pretrain` checks them, and kept scores as
    :func:`brcl.evaluate` does. So asking again costs only what is new or has changed.

    Args:
        experiment: the protocol.
        out: gets a run folder for each run under ``runs/``, and tables under ``parts/``.
        stage: ``pretrain``, ``evaluate`` or ``all``.
        only: this method with its ablations, this control, ``geometry``, or this contest.
        seed: only this seed.
        trust: the modules or classes that the run of a contest needs.
    """
    out = Path(out).expanduser()
    experiment = as_begun(out, experiment)
    controls = [split_name(spec)[0] for spec in experiment.evaluation.all_controls]
    pieces = [*experiment.contests] or [*experiment.named_methods, GEOMETRY, *controls]
    choices = {"only": (only, pieces), "seed": (seed, experiment.seeds)}
    for key, (chosen, known) in choices.items():
        if chosen is not None and chosen not in known:
            listing = ", ".join(map(str, known))
            raise BRCLError(f"{key}={chosen} is not in this experiment. Use one of {listing}.")
    seeds = [each for each in experiment.seeds if seed in (None, each)]
    contests = [name for name in experiment.contests if only in (None, name)]
    announce_device(experiment.evaluation.device)

    for this_seed, contest in product(seeds, contests or [""]):
        work = _Seed(experiment, contest, this_seed, out, stage, trust)
        claim(out, experiment, contest, work.scorer.splits)
        if contest:
            work.hold_contest()
            continue
        for run in work.plan:
            if only in (None, run.method):
                work.method(run)
        if only in (None, GEOMETRY):
            work.geometry()
        if stage != "pretrain" and only in (None, *controls):
            work.controls(only)
