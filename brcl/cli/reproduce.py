"""``brcl reproduce``."""

from dataclasses import replace
from typing import Any

from brcl._core.files import folder_from
from brcl._core.settings import Natural, Text, settings
from brcl.cli.options import Modules, typed_in
from brcl.experiments import Experiment, collect, reproduce
from brcl.experiments.config import Stage


@settings
class Options:
    """The keys of the command.

    Attributes:
        experiment: what is run: ``smoke``, ``bundled``, ``study``, ``paper``, ``3gpp``,
            ``contests``, ``distances``, ``spectrum`` or ``estimation``.
        out: the folder for the runs, tables and figures. None is ``runs/NAME`` of the experiment.
        stage: do all the work, or only the pretraining, the scoring with the analyses, or the
            collecting of finished parts into tables and figures.
        only: do only the work of this method, control or contest, such as ``simclr``.
        seed: do only the work of this one of the experiment's seeds.
        trust: the modules whose code a contest's run may import.
    """

    experiment: Experiment = Experiment()
    out: Text | None = None
    stage: Stage = "all"
    only: str | None = None
    seed: Natural | None = None
    trust: Modules = ()


def execute(options: Options) -> None:
    """Do whatever of an experiment is still missing."""
    groups = {key: getattr(options.experiment, key) for key in ("augment", "model", "train")}
    typed: Any = {key: typed_in(group, f"experiment.{key}") for key, group in groups.items()}
    experiment = replace(options.experiment, **typed)
    out = folder_from(options.out or f"runs/{experiment.name}")
    if options.stage != "collect":
        reproduce(experiment, out, options.stage, options.only, options.seed, options.trust)
    whole = options.stage == "all" and options.only is None and options.seed is None
    if whole or options.stage == "collect":
        collect(out)
        print(f"The tables and figures are in {out}")
