"""Which contenders a comparison has: each run, and the controls that stand beside the runs."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
from torch import nn

from brcl._core.errors import BRCLError
from brcl._core.files import fingerprint
from brcl._core.settings import to_dict
from brcl.comparing.candidates import Candidate
from brcl.comparing.measures import cost_of, map_of
from brcl.comparing.rows import TableEntry
from brcl.evaluation.alignment import Alignment
from brcl.evaluation.config import EvalConfig, is_rule
from brcl.evaluation.contenders import Beside, Contender, named_controls, of_control, of_encoder
from brcl.evaluation.kept import KeptTables
from brcl.evaluation.scoring import Scorer, Tables, contender_hash
from brcl.experiments.config import Experiment
from brcl.models import Encoder
from brcl.runs.differences import Settings, flat_tree, under, without

_REFERENCES = ["gram", "d_br"]  # those of the paper's Fig. 5 and Table III


def _network_of(control: Contender, run: Settings) -> Settings:
    """The settings of the network that a control is, in the words of the ``run`` beside it."""
    for entry in control.entries:
        if isinstance(encoder := entry.encoder, Encoder):
            if encoder.architecture == run.get("model.backbone"):
                return under(run, "model")
            own = without(flat_tree({"model": to_dict(encoder.config)}), "model.any_array")
            return own | {"model.backbone": encoder.architecture}
    return {}


@dataclass(frozen=True)
class Extras:
    """What is measured beyond the scores of ``config``.

    Attributes:
        out: the folder for figures. It keeps the scores that no run's folder can.
        finetuned: each network is also scored fine-tuned.
        cost: count and time each network.
    """

    out: Path | None
    finetuned: bool
    cost: bool


class SharedScorer:
    """The candidates that have the same data and seed, and so share their labels and controls.

    No control gets a name that is ``taken``.
    """

    def __init__(
        self,
        candidates: list[Candidate],
        config: EvalConfig,
        extras: Extras,
        taken: Collection[str],
    ) -> None:
        self.candidates, self.extras, self.taken = candidates, extras, taken
        self.scorer = Scorer(candidates[0].splits, config, candidates[0].entry.seed)

    def control_names(self) -> list[str]:
        """The controls that these runs may get, with or without an observation."""
        observed = any(each.entry.conditions["observe"] != "null" for each in self.candidates)
        return list(named_controls(self.scorer, observed, self.taken))

    def _kept(self, candidates: Sequence[Candidate]) -> KeptTables:
        return KeptTables([c.entry.folder for c in candidates if c.entry.folder], self.extras.out)

    def _scored(self, entry: TableEntry, contender: Contender, kept: KeptTables) -> TableEntry:
        """``entry`` with the contender's results, and the cost of its network if it has one."""
        results = [self.scorer.score(contender, kept)]
        for each in contender.entries:
            if not isinstance(each.encoder, nn.Module) or not list(each.encoder.parameters()):
                continue
            if self.extras.finetuned and each.training == "frozen":
                tuned = replace(contender, entries=[replace(each, training="fine-tuned")])
                results.append(self.scorer.score(tuned, kept))
            if self.extras.cost:
                samples = contender.inputs(self.scorer.splits.train)
                entry = replace(
                    entry, cost=cost_of(each.encoder, samples[:1].to(self.scorer.device))
                )
        return replace(entry, tables={"results": pd.concat(results, ignore_index=True)})

    def _analyses(self, alignment: Alignment, contender: Contender, kept: KeptTables) -> Tables:
        encoder, samples = contender.entries[0].encoder, alignment.samples
        assert isinstance(encoder, nn.Module)

        def compute() -> Tables:
            return {"map": map_of(encoder, contender.inputs(samples), samples, self.scorer.device)}

        tables = alignment.of(contender, kept)
        shown = tables["alignment"]["reference"].isin(_REFERENCES)
        tables["alignment"] = tables["alignment"][shown].round(5)
        return tables | self.scorer.analysis(contender, kept, ["map"], alignment.count, compute)

    def runs(self, faults: dict[str, str]) -> Iterator[Candidate]:
        """Each candidate with its scores. One that cannot be scored goes into ``faults``."""
        alignment = Alignment(self.scorer, Experiment.analysis_samples)
        for each in self.candidates:
            contender = of_encoder(self.scorer, each.load(), each.origin, each.observation)
            try:
                entry = self._scored(each.entry, contender, kept := self._kept([each]))
            except BRCLError as error:  # as when it returns NaN; the other runs can still be scored
                faults[each.origin] = str(error)
                continue
            if self.extras.out and len(self.scorer.splits.validation) >= 4:
                entry.tables.update(self._analyses(alignment, contender, kept))
            yield replace(each, entry=entry)

    def controls(self, candidates: Sequence[Candidate]) -> Iterator[Candidate]:
        """The controls beside these runs. Runs that differ in nothing they read share theirs."""
        kept = self._kept(candidates)
        networks: dict[str, list[Settings]] = defaultdict(list)  # those that have their controls
        for candidate in candidates:
            beside, run = Beside.of(candidate.load(), candidate.observation), candidate.entry
            reads = contender_hash(self.scorer, Contender("", [], beside.observation))
            done, network = (
                networks[fingerprint(run.conditions, reads)],
                under(run.settings, "model"),
            )
            if network in done or (done and run.kind == "encoder"):
                continue
            done.append(network)
            controls = named_controls(self.scorer, beside.observation is not None, self.taken)
            for name, spec in controls.items():
                control = of_control(self.scorer, spec, beside, name)
                settings = run.conditions | _network_of(control, run.settings)
                kind = "rule" if is_rule(spec) else "control"
                entry = TableEntry(name, run.seed, settings, run.conditions, run.test, kind=kind)
                entry = self._scored(entry, control, kept)
                if len(entry.tables["results"]):  # a rule may suit no task
                    digest = contender_hash(self.scorer, control)
                    yield replace(candidate, entry=entry, digest=digest, beside=run.settings)


def shared_scorers(
    candidates: Sequence[Candidate], config: EvalConfig, extras: Extras
) -> list[SharedScorer]:
    """A scorer for each data and seed. Nothing is labelled or scored yet."""
    groups: dict[str, list[Candidate]] = {}
    for each in candidates:
        key = fingerprint(under(each.entry.conditions, "data"), each.entry.seed)
        groups.setdefault(key, []).append(each)
    names = {each.entry.method for each in candidates}
    return [SharedScorer(group, config, extras, names) for group in groups.values()]
