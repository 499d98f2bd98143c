"""The pretraining runs of an experiment."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brcl.augment import Augment
from brcl.methods import METHODS
from brcl.models import ModelConfig

ABLATED_METHOD = "ae_brcl"  # the one method that has all three weights
ABLATED = ("alpha", "lambda_g", "beta_rec")
RECIPE_METHODS = ("brcl", "simclr")


def run_name(method: str, variant: str, seed: int) -> str:
    """A folder name such as ``ae_brcl-method.alpha=0.1-seed0``."""
    return "-".join(filter(None, [method, re.sub(r"[^\w.=]+", "_", variant)[:120], f"seed{seed}"]))


@dataclass(frozen=True)
class PlannedRun:
    """One run. ``variant`` is the override that sets it apart, and empty in the main comparison."""

    method: str
    seed: int
    model: ModelConfig
    augment: Augment
    variant: str = ""
    settings: dict[str, Any] = field(default_factory=dict)

    def folder(self, out: Path) -> Path:
        """Its run folder in the experiment's folder."""
        return out / "runs" / run_name(self.method, self.variant, self.seed)


def ablation_runs(
    seed: int, model: ModelConfig, augment: Augment, values: tuple[float, ...]
) -> list[PlannedRun]:
    """Each loss weight at each value; then the other input domain and the symmetric views."""
    defaults = METHODS[ABLATED_METHOD].defaults()
    runs = [
        PlannedRun(ABLATED_METHOD, seed, model, augment, f"method.{name}={value}", {name: value})
        for name in ABLATED
        for value in values
        if value != defaults[name]
    ]
    other = ModelConfig("antenna" if model.domain == "beam" else "beam", model.dim)
    symmetric = replace(augment, rx_unitary=True, orientation=True)
    for method in RECIPE_METHODS:
        runs.append(PlannedRun(method, seed, other, augment, f"model.domain={other.domain}"))
        runs.append(PlannedRun(method, seed, model, symmetric, "augment=symmetric"))
    return runs
