"""``brcl evaluate``."""

from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from brcl.cli.options import defaults_of, folder_from, parse, part_of
from brcl.cli.pretrain import DEMO
from brcl.data import DataConfig
from brcl.plots import save_task_figures
from brcl.settings import Natural, Text, flatten, settings, to_dict
from brcl.tasks import EvalConfig
from brcl.tasks.evaluation import evaluate
from brcl.tasks.results import RESULTS, read_results, summary
from brcl.training.run import BUNDLED, Run, open_run


@settings
class Options(EvalConfig):
    """The keys of the command. ``seed`` and ``data`` are the run's unless they are overridden."""

    run: Text = DEMO
    out: Text | None = None
    seed: Natural | None = None
    data: DataConfig = DataConfig()


DEFAULTS = defaults_of(Options)


def _data_of(run: Run, given: DataConfig) -> DataConfig:
    """What the run recorded, with the ``data`` overrides of the command line on top."""
    keys = [o.lstrip("+").split("=")[0] for o in HydraConfig.get().overrides.task]
    if "data" in keys:
        return given
    data = OmegaConf.create({"data": run.config["data"]})
    for key, value in flatten({"data": to_dict(given)}).items():
        if any(f"{key}.".startswith(f"{k}.") or k.startswith(f"{key}.") for k in keys):
            OmegaConf.update(data, key, value, merge=False)
    return parse(DataConfig, OmegaConf.to_container(data.data))  # type: ignore[arg-type]


def execute(config: dict[str, Any]) -> None:
    """Score a run, print the tables and draw the figures."""
    options = parse(Options, config)
    run = open_run(options.run)
    out = folder_from(options.out or ("runs/shipped" if options.run == BUNDLED else run.folder))
    data, protocol = _data_of(run, options.data), part_of(options, EvalConfig)
    table = evaluate(run, data, protocol, out=out, seed=options.seed)
    print(f"\n{summary(table)}\n")
    save_task_figures(read_results(out), out)
    print(f"{RESULTS} and the figures are in {out}")
