"""``brcl evaluate``."""

from typing import Any

from brcl._core.files import folder_from
from brcl._core.settings import Natural, Text, flatten, settings, to_dict
from brcl._core.tables import read_table
from brcl.cli.commands import LABEL_KEYS
from brcl.cli.options import DEMO, Modules, part_of, typed_on_the_line
from brcl.data import DataConfig
from brcl.data.splits import pin_sources
from brcl.evaluation.config import EvalConfig
from brcl.evaluation.evaluate import evaluate
from brcl.evaluation.results import RESULTS, read_results, summary
from brcl.parts.part import split_name
from brcl.plots import plot_route, save_figure, save_task_figures
from brcl.runs.folder import BUNDLED, FREE_KEYS, SHIPPED, Run, open_run
from brcl.tasks.future_beam import ROUTE


@settings
class Options(EvalConfig):
    """The keys of the command.

    Attributes:
        run: the folder of a pretrained run, or a shipped encoder: ``bundled`` or
            ``bundled/any_array``.
        out: the folder for ``results.csv`` and the figures. None is the run folder, or one under
            ``runs/shipped`` for a shipped encoder.
        seed: picks the samples, the labelled subset and the heads' weights. None is the run's.
        variant: the name of these rows in ``results.csv``. None lists the keys that were changed.
        data: the sources on which heads learn and are tested. Keys left out are the run's.
        trust: the modules whose code the run may import, such as ``mine``. A run needs it if its
            backbone or its observation is not built in, unless a task or control is of that module.
    """

    run: Text = DEMO
    out: Text | None = None
    seed: Natural | None = None
    variant: Text | None = None
    data: DataConfig = DataConfig()
    trust: Modules = ()


def _differences(usual: object, given: object, prefix: str = "") -> dict[str, Any]:
    old, new = flatten(to_dict(usual), prefix), flatten(to_dict(given), prefix)
    return {key: value for key, value in new.items() if value != old.get(key)}


def typed_data(given: DataConfig) -> dict[str, Any]:
    """The ``data`` keys that were typed or that a config file set. The others are a run's own."""
    keys = list(typed_on_the_line())
    if "data" in keys:  # a group names sources, not the system that the encoder was built for
        keys.remove("data")
        keys += ["data.train", "data.test", "data.max_train", "data.max_test"]
    keys += _differences(DataConfig(), given, "data.")
    return {
        key.removeprefix("data."): value
        for key, value in flatten(to_dict(given), "data.").items()
        if any(f"{key}.".startswith(f"{k}.") or k.startswith(f"{key}.") for k in keys)
    }


def _words(source: dict[str, Any]) -> str:
    """A source's settings as a variant shows them, such as ``city,stations:[1]``."""
    plain = ("path", "key", "layout")
    return ",".join(v if k in plain else f"{k}:{v}" for k, v in source.items() if v is not None)


def _variant(run: Run, data: DataConfig, protocol: EvalConfig) -> str:
    """The run's variant, and the settings that change a value but have no column of their own."""
    changed = _differences(run.data, pin_sources(data), "data.")
    changed |= {"clean_heads": "true"} if protocol.clean_heads else {}
    of_protocol = _differences(EvalConfig(), protocol)
    changed |= {k: v for k, v in of_protocol.items() if "." in k or k in LABEL_KEYS}
    for part in (*(protocol.tasks or ()), *protocol.controls):
        if isinstance(part, dict):
            name, mapping = split_name(part)
            part_settings = flatten(mapping, f"{name}.")
            changed |= {k: v for k, v in part_settings.items() if k != f"{name}._target_"}
    for key in changed.keys() & {"data.train", "data.test"}:
        changed[key] = [_words(source) for source in changed[key] or []]
    words = [
        f"{k}={v}".replace(" ", "").replace("'", "")
        for k, v in changed.items()
        if k not in FREE_KEYS
    ]
    return " ".join(filter(None, [run.config["variant"], *words]))


def execute(options: Options) -> None:
    """Score a run, print the tables and draw the figures."""
    run = open_run(options.run, options.trust)
    usual = options.run.replace(BUNDLED, "runs/shipped") if options.run in SHIPPED else run.folder
    out = folder_from(options.out or usual)
    data, protocol = run.data_with(typed_data(options.data)), part_of(options, EvalConfig)
    variant = _variant(run, data, protocol) if options.variant is None else options.variant
    table = evaluate(run, data, protocol, out=out, seed=options.seed, variant=variant)
    print(f"\n{summary(table)}\n")
    save_task_figures(read_results(out), out)
    if (out / ROUTE).exists():
        save_figure(plot_route(read_table(out / ROUTE)), out / "route.png")
    print(f"{RESULTS} and the figures are in {out}")
