"""Which contenders a comparison has: each run, and the controls that stand beside the runs."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl._core.files import fingerprint
from brcl._core.settings import to_dict
from brcl.comparing.candidates import Candidate
from brcl.comparing.rows import TableEntry
from brcl.evaluation.alignment import Alignment
from brcl.evaluation.config import EvalConfig
from brcl.evaluation.contenders import Beside, Contender, named_controls, of_control, of_encoder
from brcl.evaluation.kept import KeptTables
from brcl.evaluation.scoring import Scorer, contender_hash
from brcl.experiments.config import Experiment
from brcl.models import Encoder
from brcl.runs.differences import Settings, flat_tree, under, without

_REFERENCES = ["gram", "d_br"]  # those of the paper's Fig. 5 and Table III


def _network_of(control: Contender, run: Settings) -> Settings:
    """The settings of the network that a control is, in the words of the ``run`` beside it."""
    for entry in control.entries:
        if isinstance(encoder := entry.encoder, Encoder):
            if encoder.architecture == run["model.backbone"]:
                return under(run, "model")
            own = without(flat_tree({"model": to_dict(encoder.config)}), "model.any_array")
            return own | {"model.backbone": encoder.architecture}
    return {}


class SharedScorer:
    """The runs that have the same data and seed, and so share their labels and controls.

    Args:
        candidates: those runs.
        config: the tasks and controls.
        out: keeps the scores of a run whose folder cannot be written.
        taken: the names of all runs, which no control may have.
    """

    def __init__(
        self,
        candidates: list[Candidate],
        config: EvalConfig,
        out: Path | None,
        taken: Collection[str],
    ) -> None:
        self.candidates, self.out, self.taken = candidates, out, taken
        self.scorer = Scorer(candidates[0].splits, config, candidates[0].entry.seed)

    def control_names(self) -> list[str]:
        """The controls that these runs may get, with or without an observation."""
        observed = any(each.entry.conditions["observe"] != "null" for each in self.candidates)
        return list(named_controls(self.scorer, observed, self.taken))

    def runs(self, faults: dict[Path, str]) -> Iterator[Candidate]:
        """Each run with its scores. One that cannot be scored goes into ``faults``."""
        alignment = Alignment(self.scorer, Experiment.analysis_samples)
        for candidate in self.candidates:
            folder = candidate.run.folder
            contender = of_encoder(self.scorer, candidate.run.encoder(), str(folder))
            kept = KeptTables([folder], self.out)
            try:
                tables = {"results": self.scorer.score(contender, kept)}
            except BRCLError as error:  # as when it returns NaN; the other runs can still be scored
                faults[folder] = str(error)
                continue
            if self.out and len(self.scorer.splits.validation) >= 4:
                tables |= alignment.of(contender, kept)
                shown = tables["alignment"]["reference"].isin(_REFERENCES)
                tables["alignment"] = tables["alignment"][shown].round(5)
            yield replace(candidate, entry=replace(candidate.entry, tables=tables))

    def controls(self, candidates: Sequence[Candidate]) -> Iterator[Candidate]:
        """The controls beside these runs. Runs that differ in nothing they read share theirs."""
        kept, done = KeptTables([each.run.folder for each in candidates], self.out), set()
        for candidate in candidates:
            beside, run = Beside.of(candidate.run.encoder()), candidate.entry
            reads = contender_hash(self.scorer, Contender("", [], beside.observation))
            if (key := fingerprint(under(run.settings, "model"), run.conditions, reads)) in done:
                continue
            done.add(key)
            controls = named_controls(self.scorer, beside.observation is not None, self.taken)
            for name, spec in controls.items():
                control = of_control(self.scorer, spec, beside, name)
                if len(results := self.scorer.score(control, kept)):  # a rule may suit no task
                    settings = run.conditions | _network_of(control, run.settings)
                    entry = TableEntry(name, run.seed, settings, run.conditions, run.test)
                    entry = replace(entry, tables={"results": results})
                    digest = contender_hash(self.scorer, control)
                    yield replace(candidate, entry=entry, digest=digest, beside=run.settings)


def shared_scorers(
    candidates: Sequence[Candidate], config: EvalConfig, out: Path | None
) -> list[SharedScorer]:
    """A scorer for each data and seed. Nothing is labelled or scored yet."""
    groups: dict[str, list[Candidate]] = {}
    for each in candidates:
        key = fingerprint(under(each.entry.conditions, "data"), each.entry.seed)
        groups.setdefault(key, []).append(each)
    names = {each.entry.method for each in candidates}
    return [SharedScorer(group, config, out, names) for group in groups.values()]
