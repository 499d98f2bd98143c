"""Settings of an experiment."""

from dataclasses import field
from typing import Annotated, Any, Literal

from pydantic import Field

from brcl._core.errors import BRCLError
from brcl._core.settings import Count, Natural, Positive, settings
from brcl.augment import Augment, Decibels
from brcl.data import DataConfig
from brcl.methods import METHODS
from brcl.models import ModelConfig
from brcl.tasks import EvalConfig
from brcl.training import TrainConfig

Stage = Literal["all", "pretrain", "evaluate", "collect"]


@settings
class Experiment:
    """Methods, seeds and one protocol for them all.

    Attributes:
        name: names the default folder.
        methods, seeds: each method is trained with each seed.
        ablation_values: of alpha, lambda_g and beta_rec; empty is no ablation.
        analysis_samples: samples among which the analyses compare all pairs.
        data, augment, model, train, evaluation: as in ``pretrain`` and ``evaluate``.
        learning_rates, method_settings: by method, in place of ``train``'s and the defaults.
        beam_snr_db: beam selection is also scored at these SNRs, but not for the ablations.
        ablation_seeds: how many of the seeds each ablation gets.
    """

    name: str = "custom"
    methods: Annotated[tuple[str, ...], Field(min_length=1)] = tuple(METHODS)
    seeds: Annotated[tuple[Natural, ...], Field(min_length=1)] = (0, 1, 2)
    ablation_values: tuple[Annotated[float, Field(ge=0, le=1)], ...] = (0.1, 0.3, 0.5, 0.7, 0.9)
    analysis_samples: Annotated[int, Field(ge=4, le=8192)] = 1024
    data: DataConfig = DataConfig()
    augment: Augment = Augment()
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    evaluation: EvalConfig = EvalConfig(
        controls=("untrained", "hold_last", "overlap", "supervised")
    )

    learning_rates: dict[str, Positive] = field(default_factory=dict)
    method_settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    beam_snr_db: tuple[Decibels, ...] = ()
    ablation_seeds: Count = 1

    def __post_init__(self) -> None:
        if unknown := [
            name
            for name in (*self.methods, *self.learning_rates, *self.method_settings)
            if name not in METHODS
        ]:
            raise BRCLError(f"{unknown[0]!r} is not a method. Use any of {', '.join(METHODS)}.")
        if self.train.devices * self.train.num_nodes > 1:
            raise BRCLError(
                "An experiment gives each run one device. To use more, spread the runs: "
                "reproduce --multirun only=brcl,simclr seed=0,1,2."
            )
