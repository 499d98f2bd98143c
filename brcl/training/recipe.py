"""The arguments of ``pretrain``: checked, layered, and built into a method and its batches."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from torch import nn
from torch.utils.data import DataLoader, Dataset

from brcl._core.errors import BRCLError
from brcl._core.seeding import seeded
from brcl._core.settings import to_dict
from brcl.augment import EXTRA_STEPS, Augment
from brcl.data import DataConfig, Splits
from brcl.data.observations.observation import OBSERVATIONS, Observation
from brcl.data.splits import as_config, pin_sources
from brcl.descriptors import GainStats
from brcl.methods import BRCL, METHOD_SLOT, Method
from brcl.methods.distances import DISTANCES, Distance
from brcl.models import ModelConfig
from brcl.models.encoder import backbone_of, new_encoder, transform_of
from brcl.parts import Part, PartSpec, Trust, trust_in
from brcl.parts.hashing import source_hash
from brcl.parts.part import SOURCE, TARGET, record_setting, split_name
from brcl.parts.source import path_of
from brcl.runs.folder import Run
from brcl.training.batches import Batches
from brcl.training.config import TrainConfig
from brcl.training.layers import from_typed, layered, suited_settings
from brcl.training.warm_start import WarmStart

T = TypeVar("T")

WARMUP = "gain_warmup"
_ADVICE = {
    "model": " To train a network of your own, pass ModelConfig(backbone=MyNetwork).",
    "augment": " To add a step of your own, pass Augment(extra=[my_step]).",
}


def _settings(key: str, given: Any, kind: type[T]) -> T:
    """A group of settings, from its class or from a dictionary."""
    given = from_typed(kind, given)
    if not isinstance(given, kind):
        raise BRCLError(
            f"{key} must be a {kind.__name__} or a dictionary of its settings, not a "
            f"{type(given).__name__}.{_ADVICE.get(key, '')}"
        )
    return given


def _data(given: Any) -> DataConfig:
    if isinstance(given, DataLoader | Dataset):
        raise BRCLError(
            f"data is a {type(given).__name__}, but pretrain draws its own batches, so that it can "
            "resume. Pass the CSI as one tensor, an array or a file. To keep your loader, use "
            "brcl.losses.BRCLLoss in a loop of your own."
        )
    if isinstance(given, Mapping) and "train" in given:
        given = DataConfig(**given)
    return pin_sources(as_config(given))


def method_part(
    spec: PartSpec,
    settings: Mapping[str, Any] | None = None,
    suited: Mapping[str, Any] | None = None,
) -> Part:
    """The method that ``spec`` names, with all of its settings. ``suited`` replaces defaults."""
    if isinstance(spec, nn.Module):
        raise BRCLError(
            f"method is a {type(spec).__name__} that is already built. Pass its class, and its "
            "settings as settings={...}: pretrain builds the encoder that it needs."
        )
    part = METHOD_SLOT.resolve(spec)
    if not (inspect.isclass(part.target) and issubclass(part.target, Method)):
        raise BRCLError(
            f"{part.name} is not a method. Use one of {', '.join(METHOD_SLOT.built_in)}, or a "
            "subclass of brcl.methods.Method."
        )
    defaults = {
        key: (suited or {}).get(key, usual) for key, usual in part.target.defaults().items()
    }
    given = {TARGET: part.target, **defaults, **part.settings, **(settings or {})}
    return METHOD_SLOT.resolve(given)


def with_warmup(method: PartSpec, settings: Mapping[str, Any], share: float) -> dict[str, Any]:
    """``settings`` with this ``gain_warmup``, if the method has one and the user has set none."""
    spec = split_name(method)[1] if isinstance(method, Mapping) else method
    kind = method_part(spec).target
    has_one = issubclass(kind, BRCL) or WARMUP in kind.defaults()
    if has_one and WARMUP not in METHOD_SLOT.resolve(spec).settings:
        return {WARMUP: share, **settings}
    return dict(settings)


@dataclass(frozen=True)
class Recipe:
    """All that decides what a run trains. :meth:`of` makes it from ``pretrain``'s arguments."""

    name: str
    method: Part
    data: DataConfig
    augment: Augment
    model: ModelConfig
    distance: Part
    observe: Part | None
    train: TrainConfig
    seed: int
    warm_start: WarmStart | None = None
    gain_warmup: float | None = None  # for a subclass of BRCL that does not take it as a setting

    @classmethod
    def of(
        cls,
        method: PartSpec = "brcl",
        settings: Mapping[str, Any] | None = None,
        name: str | None = None,
        data: Any = None,
        augment: Any = None,
        model: Any = None,
        distance: PartSpec = None,
        observe: PartSpec = None,
        train: Any = None,
        seed: int = 0,
        init: str | Path | Run | None = None,
        trust: Trust = None,
    ) -> "Recipe":
        """Layer the settings of a run. Every command and function that trains comes through here.

        Whatever is not a part or a group of settings is refused.
        """
        if isinstance(method, Mapping) and "name" in method:
            own_name, method = split_name(method)
            name = name or own_name
        suited = suited_settings(distance, observe)
        settings, kind, warmup = dict(settings or {}), method_part(method).target, None
        if issubclass(kind, BRCL) and WARMUP not in kind.defaults():
            warmup = settings.pop(WARMUP, None)
        part = method_part(method, settings, suited["method"])
        typed_model = _settings("model", model, ModelConfig)
        model = layered(typed_model, suited["model"])
        backbone = backbone_of(model, part.target.architecture)
        if model.backbone is not None or "." in backbone.name:  # so that the run records it
            model = replace(model, backbone=backbone)
        train = _settings("train", train, TrainConfig)
        recipe = cls(
            name=str(name or part.label),
            method=part,
            augment=layered(_settings("augment", augment, Augment), suited["augment"]),
            model=model,
            distance=DISTANCES.resolve("beam_response" if distance is None else distance),
            observe=None if observe is None else OBSERVATIONS.resolve(observe),
            train=train,
            data=_data(data),
            seed=seed,
            gain_warmup=warmup,
        )
        if init is not None:
            start = WarmStart(init, [trust, recipe.trust])  # its network outranks a part's wishes
            model = start.model(replace(typed_model, backbone=model.backbone))
            recipe = replace(recipe, model=model, warm_start=start)
        brought = getattr(recipe.backbone.target, "train_keys", {})
        return replace(recipe, train=layered(train, brought))

    @property
    def backbone(self) -> Part:
        """The network: that of ``model``, or else the method's usual one."""
        return backbone_of(self.model, self.method.target.architecture)

    @property
    def any_shape(self) -> bool:
        """Whether that network reads every shape, and so does not see the gain."""
        return transform_of(self.backbone).any_shape

    @property
    def trust(self) -> list[Any]:
        """The code that the user has named for this run, which may therefore be imported."""
        return trust_in([self.method, self.backbone, self.distance, self.observe, self._extra()])

    def _extra(self) -> list[Part]:
        return [EXTRA_STEPS.resolve(step) for step in self.augment.extra]

    def new_augment(self) -> Augment:
        """``augment`` with its own steps built anew, so that no other run has changed them."""
        return replace(self.augment) if self.augment.extra else self.augment

    def defaults(self) -> dict[str, Any]:
        """The defaults of its parts' settings, under the names of their overrides."""
        parts = {"method": self.method, "model.backbone": self.backbone, "distance": self.distance}
        parts |= {"observe": self.observe} if self.observe else {}
        parts |= {f"augment.extra.{i}": step for i, step in enumerate(self._extra())}
        return {k: v for key, part in parts.items() for k, v in part.defaults(key).items()}

    def config(self) -> dict[str, Any]:
        """Every setting as plain data, nested as overrides name them, with user code hashed."""
        method = replace(self.method, name=path_of(self.method.target))
        augment = to_dict(self.augment) | {"extra": record_setting(self._extra())}
        if (kind := type(self.augment)) is not Augment:
            augment |= {TARGET: path_of(kind), SOURCE: source_hash(kind)}
        # A logger's settings may hold a key to a service, and change nothing that is trained.
        train = to_dict(replace(self.train, logger=None))
        warmup = {} if self.gain_warmup is None else {WARMUP: self.gain_warmup}
        return {
            "method": {"name": self.name, **method.record(), **warmup},
            "data": to_dict(self.data),
            "augment": augment,
            "model": to_dict(self.model),
            "distance": self.distance.record(),
            "observe": record_setting(self.observe),
            "train": train,
            "seed": self.seed,
        }


def default_config() -> dict[str, Any]:
    """The groups of settings at their defaults."""
    groups = {"augment": Augment(), "model": ModelConfig(), "train": TrainConfig()}
    return {key: to_dict(group) for key, group in groups.items()}


def build_method(
    method: PartSpec,
    settings: Mapping[str, Any],
    splits: Splits,
    model: ModelConfig,
    stats: GainStats,
    seed: int,
    observation: Observation | None = None,
) -> Method:
    """The method with its encoder, as they are before the first step."""
    part = method_part(method, settings)
    with seeded(seed, "weights"):
        encoder = new_encoder(splits.train, model, part.target.architecture, stats, observation)
        for source in splits.train.parts:
            encoder.check_source(encoder.observed(source))
        return part.call(encoder, stats)


def build_batches(recipe: Recipe, splits: Splits) -> Batches:
    """The batches, with the observation fitted and the distance not yet."""
    return Batches(
        splits,
        recipe.data,
        recipe.new_augment(),
        recipe.train.batch_size,
        recipe.seed,
        processes=recipe.train.devices * recipe.train.num_nodes,
        any_array=recipe.any_shape,
        distance=Distance(recipe.distance, recipe.seed),
        observation=Observation.fitted(recipe.observe, splits.train) if recipe.observe else None,
    )
