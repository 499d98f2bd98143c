"""``brcl linear_probe``: ``evaluate`` with beam selection on a frozen encoder alone."""

from dataclasses import replace

from brcl._core.settings import settings
from brcl.cli import evaluate
from brcl.cli.evaluate import Options as EvaluateOptions
from brcl.cli.options import typed_on_the_line
from brcl.evaluation.config import EvalConfig
from brcl.parts import PartList


@settings
class Options(EvaluateOptions):
    """The keys of the command.

    Attributes:
        controls: the baselines to score beside the encoder. Unless you name some, noise or
            an angular head adds the rules that it has to beat, such as ``sweep``.
    """

    controls: PartList = ("untrained",)


def execute(options: Options) -> None:
    """Probe a run."""
    controls = options.controls
    if "controls" not in typed_on_the_line():  # the default ones gain what the input calls for
        is_default = controls == Options.controls
        controls = EvalConfig().controls if is_default else controls + options.rivals
    evaluate.execute(replace(options, tasks=("beam",), controls=controls))
