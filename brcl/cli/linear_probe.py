"""``brcl linear_probe``: ``evaluate`` with beam selection on a frozen encoder alone."""

from typing import Any

from brcl._core.settings import settings
from brcl.cli import evaluate
from brcl.cli.commands import COMMANDS
from brcl.cli.evaluate import Options as EvaluateOptions
from brcl.cli.options import defaults_of, parse, typed_on_the_line
from brcl.evaluation.config import EvalConfig


@settings
class Options(EvaluateOptions):
    """The keys of the command.

    Attributes:
        controls: the baselines to score beside the encoder. Unless you name some, noise or
            an angular head adds the rules that it has to beat, such as ``sweep``.
    """

    controls: tuple[Any, ...] = ("untrained",)


DEFAULTS = defaults_of(Options, *COMMANDS["linear_probe"].without)


def execute(config: dict[str, Any]) -> None:
    """Probe a run."""
    if "controls" not in typed_on_the_line():
        controls = [*config["controls"], *parse(Options, config).rivals]
        if config["controls"] == DEFAULTS["controls"]:  # these gain what the run's input calls for
            controls = list(EvalConfig().controls)
        config = config | {"controls": controls}
    evaluate.execute(config | {"tasks": ["beam"]})
