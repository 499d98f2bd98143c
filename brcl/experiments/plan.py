"""The runs that an experiment trains. Methods, ablations and a contest's entrants are all runs."""

from dataclasses import dataclass, replace
from typing import Any

from brcl.experiments.config import Entrant, Experiment
from brcl.methods import METHODS
from brcl.parts.part import split_name
from brcl.runs.folder import run_name
from brcl.training.layers import layered, suited_settings, with_typed
from brcl.training.recipe import with_warmup

ABLATED_METHOD = "ae_brcl"  # the one method that has all three weights
ABLATED = ("alpha", "lambda_g", "beta_rec")
RECIPE_METHODS = ("brcl", "simclr")


@dataclass(frozen=True)
class PlannedRun:
    """One run.

    Attributes:
        method: what results call it.
        seed: its seed.
        changes: what it changes in the experiment's settings.
        variant: the override that sets an ablation apart. Empty in the main comparison.
        contest: the one that it enters, if any.
    """

    method: str
    seed: int
    changes: Entrant
    variant: str = ""
    contest: str = ""

    @property
    def name(self) -> str:
        """What its run folder is called."""
        prefix = f"{self.contest}-" if self.contest else ""
        return run_name(prefix + self.method, self.variant, self.seed)

    def arguments(self, experiment: Experiment) -> dict[str, Any]:
        """The arguments of ``pretrain``, which layers them as it does for any other caller."""
        changes, data = self.changes, experiment.protocol_of(self.contest)[0]
        contest = experiment.contests.get(self.contest)

        def its_own(by_method: dict[str, Any], usual: Any) -> Any:
            return by_method.get(self.method, by_method.get(split_name(changes.method)[0], usual))

        rate = its_own(experiment.learning_rates, None)
        train = ({"learning_rate": rate} if rate else {}) | changes.train
        augment = with_typed(experiment.augment, changes.augment)
        settings = its_own(experiment.method_settings, {}) | changes.settings
        if experiment.gain_warmup is not None:
            settings = with_warmup(changes.method, settings, experiment.gain_warmup)
        return {
            "method": changes.method,
            "settings": settings,
            "name": self.method,
            "data": replace(data, cache="none") if augment.orientation else data,
            "augment": augment,
            "model": with_typed(experiment.model, changes.model),
            "distance": changes.distance or experiment.distance,
            "observe": (contest and contest.observe) or experiment.observe,
            "train": with_typed(experiment.train, train),
            "seed": self.seed,
        }


def _ablations(experiment: Experiment) -> list[tuple[str, str, dict[str, Any]]]:
    """Each loss weight at each value; then the other input domain and the symmetric views."""
    defaults = METHODS[ABLATED_METHOD].defaults()
    found: list[tuple[str, str, dict[str, Any]]] = [
        (ABLATED_METHOD, f"method.{name}={value}", {"settings": {name: value}})
        for name in ABLATED
        for value in experiment.ablation_values
        if value != defaults[name]
    ]
    brought = suited_settings(experiment.distance, experiment.observe)["model"]
    other = "antenna" if layered(experiment.model, brought).domain == "beam" else "beam"
    symmetric = {"rx_unitary": True, "orientation": True}
    for method in RECIPE_METHODS:
        found.append((method, f"model.domain={other}", {"model": {"domain": other}}))
        found.append((method, "augment=symmetric", {"augment": symmetric}))
    return found


def planned_runs(experiment: Experiment) -> list[PlannedRun]:
    """Each method or entrant with each seed, then the ablations with the first seeds."""
    methods, runs = experiment.named_methods, []
    for seed in experiment.seeds:
        runs += [PlannedRun(name, seed, Entrant(spec)) for name, spec in methods.items()]
        for contest_name, contest in experiment.contests.items():
            for name, entrant in contest.entrants.items():
                runs.append(PlannedRun(name, seed, entrant, contest=contest_name))
    ablations = _ablations(experiment) if experiment.ablation_values and methods else []
    for seed in experiment.seeds[: experiment.ablation_seeds]:
        for name, variant, changes in ablations:
            if name in methods:
                runs.append(PlannedRun(name, seed, Entrant(methods[name], **changes), variant))
    return runs


def planned_parts(experiment: Experiment) -> list[str]:
    """The names of the folders under ``parts/`` that its runs or its contests leave, in order."""
    contests = [
        run_name(name, "", seed) for seed in experiment.seeds for name in experiment.contests
    ]
    return contests or [run.name for run in planned_runs(experiment)]
