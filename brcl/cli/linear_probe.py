"""``brcl linear_probe``: ``evaluate`` with beam selection on a frozen encoder alone."""

from typing import Any

from hydra.core.hydra_config import HydraConfig

from brcl.cli import evaluate
from brcl.cli.options import defaults_of
from brcl.tasks.config import NOISE_CONTROLS

DEFAULTS = defaults_of(
    evaluate.Options, "tasks", "finetune", "user_selection", "future_beam", "joint"
) | {"controls": ["untrained"]}


def execute(config: dict[str, Any]) -> None:
    """Probe a run."""
    typed = [override.partition("=")[0] for override in HydraConfig.get().overrides.task]
    if config["snr_db"] is not None and "controls" not in typed:
        config = config | {"controls": [*config["controls"], *NOISE_CONTROLS]}
    evaluate.execute(config | {"tasks": ["beam"]})
