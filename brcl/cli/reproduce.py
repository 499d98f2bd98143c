"""``brcl reproduce``."""

from typing import Any

from brcl._core.settings import Natural, Text, settings
from brcl.cli.options import Modules, defaults_of, folder_from, only_typed, parse
from brcl.experiments import Experiment, collect, reproduce
from brcl.experiments.config import Stage


@settings
class Options:
    """The keys of the command.

    Attributes:
        experiment: what is run: ``smoke``, ``bundled``, ``study``, ``paper``, ``3gpp``,
            ``contests``, ``distances`` or ``spectrum``.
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


DEFAULTS = defaults_of(Options)


def execute(config: dict[str, Any]) -> None:
    """Do whatever of an experiment is still missing."""
    experiment = dict(config["experiment"])
    for group in ("augment", "model", "train"):
        if isinstance(values := experiment.get(group), dict):
            usual = DEFAULTS["experiment"][group]
            experiment[group] = only_typed(values, usual, f"experiment.{group}")
    options = parse(Options, config | {"experiment": experiment})
    out = folder_from(options.out or f"runs/{options.experiment.name}")
    if options.stage != "collect":
        reproduce(options.experiment, out, options.stage, options.only, options.seed, options.trust)
    whole = options.stage == "all" and options.only is None and options.seed is None
    if whole or options.stage == "collect":
        collect(out)
        print(f"The tables and figures are in {out}")
