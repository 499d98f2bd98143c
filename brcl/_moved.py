"""Modules of an earlier release that now lie elsewhere, for imports and pickles that name them."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# A released module, and the modules that hold its names now.
MOVED = {
    "csi": "_core.csi _core.precision",
    "devices": "_core.devices",
    "embedding": "models.embedding",
    "errors": "_core.errors",
    "export": "runs.representations",
    "files": "_core.files _core.locks",
    "memory": "cli.memory",
    "seeding": "_core.seeding",
    "settings": "_core.settings",
    "data.arrays": "data.readers.arrays data.readers.layout",
    "data.bundled": "data.readers.bundled",
    "data.cache": "data.stores.cache",
    "data.channel.base": "data.base",
    "data.channel.noise": "data.observations.noise",
    "data.channel.pilots": "data.observations.pilots",
    "data.channel.sweep": "data.observations.sweep",
    "data.channel.system": "data.system",
    "data.mobility": "data.channel.mobility",
    "data.observing": "data.observations.observation",
    "data.paths": "data.channel.paths",
    "data.selection": "data.channel.selection",
    "data.store": "data.stores.store",
    "data.synthesis": "data.channel.synthesis",
    "experiments.cost": "doctor.cost",
    "experiments.doctor": "doctor.checks",
    "experiments.sweep": "experiments.running",
    "models.heads": "models.pretraining_heads",
    "predictors.head": "predictors.learning.head",
    "predictors.labels": "labels.reading labels.target",
    "predictors.labels.target": "labels.target",
    "predictors.learning.charts": "charting.charts",
    "predictors.learning.features": "charting.features",
    "predictors.learning.subset": "charting.subset",
    "predictors.learning.views": "charting.feature_sets",
    "tasks.angular": "tasks.heads.angular",
    "tasks.benchmark": "evaluation.benchmark",
    "tasks.config": "evaluation.config",
    "tasks.controls": "evaluation.controls",
    "tasks.descent": "tasks.heads.descent",
    "tasks.evaluation": "evaluation.evaluate",
    "tasks.extrapolation": "tasks.rules.tracking",
    "tasks.fitting": "tasks.heads.descent",
    "tasks.linear": "tasks.heads.linear",
    "tasks.predictor": "evaluation.probes",
    "tasks.probes": "evaluation.probes",
    "tasks.ranking": "tasks.metrics",
    "tasks.results": "evaluation.results",
    "tasks.set_head": "tasks.heads.groups",
    "training.checkpoint": "runs.checkpoint training.signals",
    "training.run": "runs.folder runs.resuming",
}


class _Forward(ModuleType):
    def __getattr__(self, name: str) -> Any:
        # Tools that scan sys.modules ask for names like __file__, which must import nothing.
        homes = "" if name.startswith("__") else MOVED[self.__name__.removeprefix("brcl.")]
        for home in homes.split():
            if hasattr(module := import_module(f"brcl.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register() -> None:
    """Make the old names importable. Nothing is loaded until one is used."""
    for name in MOVED:
        module = sys.modules.setdefault(f"brcl.{name}", _Forward(f"brcl.{name}"))
        if "." not in name:
            setattr(sys.modules["brcl"], name, module)
