"""Settings of an experiment."""

from collections.abc import Callable
from dataclasses import field, fields, is_dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints, ValidationError, WrapValidator

from brcl._core.errors import BRCLError
from brcl._core.settings import Count, Natural, Positive, Text, settings
from brcl.augment import Augment, Decibels
from brcl.data import DataConfig
from brcl.evaluation.config import EvalConfig
from brcl.methods import METHODS
from brcl.models import ModelConfig
from brcl.parts import PartList, PartSpec
from brcl.parts.part import split_name
from brcl.training import TrainConfig
from brcl.training.layers import from_typed, remembering

Stage = Literal["all", "pretrain", "evaluate", "collect"]
_Name = Annotated[str, StringConstraints(pattern=r"^\w[\w.-]*$")]  # it also names folders


def _overridden(group: Any, changes: dict[str, Any]) -> dict[str, Any]:
    """The keys of a group of settings, with ``changes`` at any depth. Parts stay what they are."""
    tree = {each.name: getattr(group, each.name) for each in fields(group)}
    for key, value in changes.items():
        is_group = isinstance(value, dict) and is_dataclass(tree.get(key))
        tree[key] = _overridden(tree[key], value) if is_group else value
    return tree


def _remember_keys(given: Any, validate: Callable[[Any], Any]) -> Any:
    return remembering(validate(given), set(given)) if isinstance(given, dict) else validate(given)


# As for pretrain, a part fills in the keys that a dictionary leaves out.
_Sparse = WrapValidator(_remember_keys)


@settings
class Entrant:
    """A run that a contest pretrains on its own data.

    Attributes:
        method: the training objective.
        settings: the method's own settings, such as ``{alpha: 0.5}``.
        distance: None is the experiment's.
        augment, model, train: keys that override the experiment's, and those that a part brings.
    """

    method: PartSpec = "brcl"
    settings: dict[str, PartSpec] = field(default_factory=dict)
    distance: PartSpec = None
    augment: dict[str, PartSpec] = field(default_factory=dict)
    model: dict[str, PartSpec] = field(default_factory=dict)
    train: dict[str, Any] = field(default_factory=dict)


@settings
class Contest:
    """Encoders against the controls, under a protocol of their own.

    Attributes:
        run: the run folder, or the name of a shipped encoder, that is scored.
        data: keys that override the experiment's ``data`` in this contest.
        evaluation: keys that override the experiment's ``evaluation`` in this contest.
        entrants: by name, runs that are pretrained with each seed, and scored in place of ``run``.
        observe: what the entrants and the controls read of the CSI. None is the experiment's.
    """

    run: Text = "bundled/any_array"
    data: dict[str, Any] = field(default_factory=dict)
    evaluation: dict[str, PartSpec] = field(default_factory=dict)
    entrants: dict[_Name, Entrant] = field(default_factory=dict)
    observe: PartSpec = None

    def __post_init__(self) -> None:
        if self.observe is not None and not self.entrants:
            raise BRCLError(
                "A contest's observe needs entrants to pretrain. A trained run brings its own."
            )


@settings
class Experiment:
    """Methods to pretrain and score under one protocol, or else contests; and their seeds.

    Attributes:
        name: names the default folder, ``runs/NAME``.
        methods: the pretraining methods that are compared; by default all eight. One of your
            own is an import path, or a mapping with ``_target_``, its settings and a ``name``.
        seeds: each method, control and contest is run with each of these seeds.
        ablation_values: values tried for the loss weights alpha, lambda_g and beta_rec. An
            empty list runs no ablation.
        analysis_samples: samples among which the analyses compare all pairs.
        data: the training and test sources, and the antennas and subcarriers of path data.
        augment: how pretraining disturbs a sample to make its views.
        model: the encoder's input domain and the length of its output.
        train: the steps, the optimiser and the device of each pretraining run.
        evaluation: the tasks, label fractions and controls on which encoders are scored.
        learning_rates: a peak learning rate for each method or entrant, in place of ``train``'s.
        method_settings: for each method or entrant, keys that replace its defaults.
        beam_snr_db: beam selection is also scored at these SNRs, but not for the ablations.
        ablation_seeds: how many of the seeds each ablation gets.
        contests: by name, scorings of a trained ``run`` or of new ``entrants``, each with its own
            changes to ``data`` and ``evaluation``. They take the place of ``methods``.
        distance: that of each method which asks for one.
        observe: what every encoder and control reads of the CSI. None is all of it.
        gain_warmup: that of each method which has one. 0 is the paper's loss from the first step,
            and None is the method's default.
    """

    name: str = "custom"
    methods: PartList = tuple(METHODS)
    seeds: Annotated[tuple[Natural, ...], Field(min_length=1)] = (0, 1, 2)
    ablation_values: tuple[Annotated[float, Field(ge=0, le=1)], ...] = (0.1, 0.3, 0.5, 0.7, 0.9)
    analysis_samples: Annotated[int, Field(ge=4, le=8192)] = 1024
    data: DataConfig = DataConfig()
    augment: Annotated[Augment, _Sparse] = from_typed(Augment, None)
    model: Annotated[ModelConfig, _Sparse] = from_typed(ModelConfig, None)
    train: Annotated[TrainConfig, _Sparse] = from_typed(TrainConfig, None)
    evaluation: EvalConfig = EvalConfig(
        controls=("untrained", "hold_last", "overlap", "supervised")
    )

    learning_rates: dict[str, Positive] = field(default_factory=dict)
    method_settings: dict[str, dict[str, PartSpec]] = field(default_factory=dict)
    beam_snr_db: tuple[Decibels, ...] = ()
    ablation_seeds: Count = 1
    contests: dict[_Name, Contest] = field(default_factory=dict)
    distance: PartSpec = "beam_response"
    observe: PartSpec = None
    gain_warmup: Annotated[float, Field(ge=0, le=1)] | None = None

    @property
    def named_methods(self) -> dict[str, PartSpec]:
        """``methods``, by what results and folders call them."""
        return dict(map(split_name, self.methods))

    def protocol_of(self, contest: str) -> tuple[DataConfig, EvalConfig]:
        """The data and the evaluation of a contest. With no name, the experiment's own."""
        if not contest:
            return self.data, self.evaluation
        changes = self.contests[contest]
        return (
            DataConfig(**_overridden(self.data, changes.data)),
            EvalConfig(**_overridden(self.evaluation, changes.evaluation)),
        )

    def __post_init__(self) -> None:
        if bool(self.methods) == bool(self.contests):
            raise BRCLError(
                "An experiment has either methods to pretrain or contests. Name at least one "
                "method, or set methods=[] and name contests."
            )
        for name in self.contests:
            try:
                self.protocol_of(name)
            except ValidationError as error:
                fault = error.errors()[0]
                key = ".".join(map(str, fault["loc"]))
                raise BRCLError(f"The contest {name} has a wrong {key}: {fault['msg']}.") from None
        if len(self.named_methods) < len(set(map(str, self.methods))):
            raise BRCLError("Two of experiment.methods have one name. Give each mapping a name.")
        by_name = [name for name in self.methods if isinstance(name, str) and "." not in name]
        entrants = [item for contest in self.contests.values() for item in contest.entrants.items()]
        names = {
            *self.named_methods,
            *dict(entrants),
            *(split_name(e.method)[0] for _, e in entrants),
        }
        with_keys = {*self.learning_rates, *self.method_settings} - names
        if unknown := [name for name in (*by_name, *with_keys) if name not in METHODS]:
            raise BRCLError(
                f"{unknown[0]!r} is not a method. Use any of {', '.join(METHODS)}, or an import "
                "path such as mine.Teacher."
            )
        if self.train.devices * self.train.num_nodes > 1:
            raise BRCLError(
                "An experiment gives each run one device. To use more, spread the runs: "
                "reproduce --multirun only=brcl,simclr seed=0,1,2."
            )
