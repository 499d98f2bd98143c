"""``brcl linear_probe``: ``evaluate`` with beam selection on a frozen encoder alone."""

from typing import Any

from brcl.cli import evaluate
from brcl.cli.options import defaults_of

DEFAULTS = defaults_of(
    evaluate.Options, "tasks", "finetune", "user_selection", "future_beam", "joint"
) | {"controls": ["untrained"]}


def execute(config: dict[str, Any]) -> None:
    """Probe a run."""
    evaluate.execute(config | {"tasks": ["beam"]})
