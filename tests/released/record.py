"""Record what a release promises: an example of each stored format, and its public surface.

Run it on a checkout of the release, never on later code::

    git worktree add ../release 0ac5872
    PYTHONPATH=../release python tests/released/record.py tests/released/0ac5872

Each release has a function here that writes the formats that it added.
The networks have millions of weights. So that the archive stays small, each large tensor repeats
its first 251 values. The release itself then writes it, reads it and computes what is expected.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
from contextlib import chdir, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
import yaml

import brcl

RELEASE = Path(brcl.__file__).parents[1]
LAYOUT = "sample,subcarrier,rx,tx"
PERIOD = 251


def shrink(tree):
    """Make each large tensor of a nested dictionary periodic, in place."""
    for value in tree.values():
        if isinstance(value, dict):
            shrink(value)
        elif isinstance(value, torch.Tensor) and value.numel() > PERIOD:
            index = torch.arange(value.numel()) % PERIOD
            value.copy_(value.flatten()[index].view(value.shape))


def shrink_checkpoint(folder):
    from brcl.training.checkpoint import load_checkpoint, save_checkpoint

    state = load_checkpoint(folder)
    shrink(state)
    del state["format_version"]
    step = state.pop("step")
    parts = {key: SimpleNamespace(state_dict=lambda v=value: v) for key, value in state.items()}
    save_checkpoint(folder, step, parts)


def shrink_run(folder):
    shrink_checkpoint(folder)
    if (path := folder / "encoder.safetensors").exists():
        encoder = brcl.load_encoder(path)
        shrink(encoder.state_dict())
        encoder.save(path)


def write_sources():
    rng = np.random.default_rng(0)
    h = 1e-6 * (rng.normal(size=(40, 4, 2, 8, 2)) @ [1, 1j]) * rng.uniform(1, 9, (40, 1, 1, 1))
    h[3] = 0
    np.save("h.npy", h.astype(np.complex64))
    Path("town").mkdir()
    spans = {"power": (-120, -80), "phase": (-180, 180), "delay": (1e-7, 3e-6)}
    spans |= {f"{end}_el": (60, 120) for end in ("aod", "aoa")}
    spans |= {f"{end}_az": (-180, 180) for end in ("aod", "aoa")}
    for name, span in spans.items():
        np.save(f"town/{name}_t001_tx000_r000.npy", rng.uniform(*span, (30, 3)))
    sets = {
        "users": {"id": 0, "is_tx": False, "is_rx": True, "num_points": 30},
        "station": {"id": 1, "is_tx": True, "is_rx": False, "num_points": 1},
    }
    params = {"rt_params": {"frequency": 3.5e9}, "txrx_sets": sets}
    Path("town/params.json").write_text(json.dumps(params))


def write_0976a2b():
    """Stores, descriptor caches, runs, encoders, results and an experiment."""
    from brcl.data.cache import DescriptorCache

    from brcl.augment import Augment
    from brcl.data import DataConfig, System, load_splits
    from brcl.experiments import Experiment, collect, reproduce
    from brcl.tasks import EvalConfig
    from brcl.training import TrainConfig

    write_sources()
    system, expected = System(num_tx=8, num_rx=2, num_subcarriers=4), {}
    for source in ("h.npy", "town"):
        for cache in ("exact", "compressed"):
            config = DataConfig([source], layout=LAYOUT, system=system, store_dir="stores")
            config = dataclasses.replace(config, cache=cache, cache_terms=2)
            splits = load_splits(config)
            name, cached = splits.train.name, DescriptorCache(splits, config)
            shape, log_gain = cached.fetch(np.arange(len(splits.train)))
            expected |= {f"{name} {cache} shape": shape, f"{name} {cache} log_gain": log_gain}
        expected[name] = splits.train_stores[0].data[:]

    cities = DataConfig(system=system, max_train=80, max_test=40, validation_fraction=0.1)
    train = TrainConfig(steps=4, batch_size=16, accelerator="cpu", log_every=1)
    beams = EvalConfig(tasks=["beam"], label_fractions=[0.5, 1], controls=["untrained"])
    brcl.pretrain("cnn", data=cities, train=train)
    brcl.pretrain("transformer", "mae", data=DataConfig(["h.npy"], layout=LAYOUT), train=train)
    for name in ("cnn", "transformer"):
        shrink_run(Path(name))
        expected[name] = brcl.load_encoder(name)(expected["town"]).detach()
    expected["bundled"] = brcl.load_encoder("bundled")(brcl.data.open_csi("town")[:]).detach()
    brcl.evaluate("cnn", config=beams, out="cnn")

    recipe = {"data": cities, "train": train, "augment": Augment(snr_db=None)}
    stopped(partial(brcl.pretrain, "unfinished", **recipe))
    shrink_run(Path("unfinished"))
    resumed = brcl.pretrain(shutil.copytree("unfinished", "resumed"), **recipe)
    expected["resumed"] = resumed.encoder()(expected["town"]).detach()
    expected["resumed loss"] = resumed.log().loss.to_numpy()
    shutil.rmtree("resumed")

    small = {"ablation_values": [], "analysis_samples": 8, "data": cities, "train": train}
    experiment = Experiment("tiny", ["simclr"], [0, 1], evaluation=beams, **small)
    reproduce(experiment, "experiment", seed=0)
    shrink_run(Path("experiment/runs/simclr-seed0"))
    collect("experiment")
    shutil.rmtree("experiment/figures")
    np.savez("expected.npz", **{key: np.asarray(value) for key, value in expected.items()})


def write_0ac5872():
    """Predictors, gains, a store with labels, an any-array run, and results in noise."""
    from brcl.data import DataConfig, System, load_splits, open_csi
    from brcl.models import ModelConfig
    from brcl.tasks import EvalConfig, FutureBeam, UserSelection
    from brcl.training import TrainConfig

    write_sources()
    rng = np.random.default_rng(1)
    np.save("town/rx_pos_t001_tx000_r000.npy", rng.uniform(0, 99, (30, 3)))
    np.save("town/inter_t001_tx000_r000.npy", rng.integers(0, 4, (30, 3)).astype(float))
    system = System(num_tx=8, num_rx=2, num_subcarriers=4)
    splits = load_splits(DataConfig(["town"], system=system, store_dir="stores"))
    town = splits.train_stores[0].data
    expected = {"town": town[:], "town labels": town.labels, "gain mean": splits.gain_stats().mean}

    cities = DataConfig(system=system, max_train=200, max_test=200, validation_fraction=0.1)
    train = TrainConfig(steps=4, batch_size=16, accelerator="cpu", log_every=1)
    brcl.pretrain("any_array", data=cities, train=train, model=ModelConfig(any_array=True))
    shrink_run(Path("any_array"))
    for name in ("any_array", "bundled/any_array"):
        expected[name] = brcl.load_encoder(name)(town[:]).detach()
    beams = EvalConfig(["beam"], [0.5, 1], ["sweep"], snr_db=[None, -10])
    brcl.evaluate("any_array", config=beams, out="any_array")
    tasks = EvalConfig(
        label_fractions=[0.2, 1],
        user_selection=UserSelection((2, 4), train_pools=2, test_pools=2, max_steps=20),
        future_beam=FutureBeam(train_trajectories=100, test_trajectories=100, max_steps=20),
    )
    brcl.evaluate("bundled/any_array", cities, tasks, out="scores")

    site = open_csi("bundled/site", system=system)
    rows = np.arange(0, len(site), 100)
    csi, labels = site[rows], site.labels[rows]
    np.savez("site.npz", H=csi.numpy().T, other=csi.numpy()[:3])
    cnn = brcl.pretrain(tempfile.mkdtemp(), data=cities, train=train).encoder()
    shrink(cnn.state_dict())
    fits = {
        "positions": (cnn, labels[:, :2]),
        "words": ("bundled/any_array", np.where(labels[:, 3], "clear", "blocked")),
        "numbers": ("angle_delay", np.where(labels[:, 3], 7, -2)),
        "distances": ("beam_magnitudes", np.hypot(*labels[:, :2].T.astype(float))),
    }
    for name, (encoder, y) in fits.items():
        known = {i: y[i] for i in range(0, len(y), 2)}
        how = {"key": "H", "layout": "tx,rx,subcarrier,sample"}
        brcl.fit("site.npz", known, encoder=encoder, **how).save(f"{name}.safetensors")
        predictor = brcl.load_predictor(f"{name}.safetensors")
        expected |= {name: predictor(csi), f"{name} scores": predictor.scores(csi)}
        expected[f"{name} report"] = predictor.report.to_numpy()
    expected["site"] = csi
    np.savez("expected.npz", **{key: np.asarray(value) for key, value in expected.items()})


def short_runs(settings_of=lambda name: {}):
    """Three steps of each method in float32: the losses, and what the encoder then gives."""
    from brcl.data import DataConfig, System, open_csi
    from brcl.methods import METHODS
    from brcl.training import TrainConfig

    system = System(num_tx=8, num_rx=2, num_subcarriers=4)
    cities = DataConfig(system=system, max_train=200, max_test=200, validation_fraction=0.1)
    train = TrainConfig(3, 32, 2e-4, accelerator="cpu", precision="32-true", log_every=1)
    csi, found = open_csi("bundled/site", system=system)[::800], {}
    for name in METHODS:
        run = brcl.pretrain(
            f"short/{name}", name, settings=settings_of(name), data=cities, train=train
        )
        found[f"{name} loss"] = torch.tensor(run.log().loss.to_numpy())
        found[f"{name} embeddings"] = run.encoder()(csi).detach()
    return found


def score_every_control(run, out):
    """A run and each control on the paper's tasks, clean and in noise."""
    from brcl.tasks import EvalConfig, FutureBeam, JointTraining, UserSelection

    controls = ["untrained", "untrained_transformer", "untrained_any_array", "supervised"]
    controls += ["beam_powers", "sweep", "delay_bin", "early_cell", "overlap", "denoised_overlap"]
    config = EvalConfig(
        label_fractions=[1],
        controls=[*controls, "hold_last", "extrapolate"],
        user_selection=UserSelection((2, 4), train_pools=2, test_pools=2, max_steps=5),
        future_beam=FutureBeam(train_trajectories=100, test_trajectories=100, max_steps=5),
        joint=JointTraining(max_steps=2, batch_size=16),
        snr_db=[None, 0],
    )
    return brcl.evaluate(run, config=config, out=out)


def write_930fec5():
    """A stacked predictor of each kind, short runs of each method, and each control's scores."""
    import brcl.predictors.encoders
    from brcl.data import System, open_csi

    expected = short_runs()
    run = Path(shutil.move("short/brcl", "run"))
    shutil.rmtree("short")
    shrink_run(run)
    (run / "checkpoint.pt").unlink()
    score_every_control(run, "scores")

    site = open_csi("bundled/site", system=System(num_tx=4, num_rx=2, num_subcarriers=2))
    rows = np.arange(0, len(site), 80)
    csi, labels = site[rows], site.labels[rows]
    bearings = np.degrees(np.arctan2(labels[:, 1], labels[:, 0]))
    fits = {
        "positions": (labels[:, :2], {"features": "formulas"}),
        "words": (np.where(labels[:, 3], "clear", "blocked"), {"features": "formulas"}),
        "bearings": (
            bearings,
            {"kind": "angle", "encoder": "bundled/any_array", "features": "all"},
        ),
    }

    def small_untrained(*arguments, real=brcl.predictors.encoders._untrained):
        encoder = real(*arguments)
        shrink(encoder.state_dict())
        return encoder

    expected["site"] = new = site[rows + 1]
    for name, (y, how) in fits.items():
        with patch("brcl.predictors.encoders._untrained", small_untrained):
            fitted = brcl.fit(csi, {i: y[i] for i in range(0, len(y), 2)}, **how)
        fitted.save(f"{name}.safetensors")
        predictor = brcl.load_predictor(f"{name}.safetensors")
        expected |= {name: predictor(new), f"{name} scores": predictor.scores(new)}
        expected[f"{name} report"] = predictor.report.to_numpy()
        expected |= {f"{name} {key}": value for key, value in predictor.assess(new).items()}
    np.savez("expected.npz", **{key: np.asarray(value) for key, value in expected.items()})


SMALL = {"system": {"num_tx": 8, "num_rx": 2, "num_subcarriers": 4}, "max_train": 200}
SMALL |= {"max_test": 200, "validation_fraction": 0.1}
SHORT = {"steps": 4, "batch_size": 16, "accelerator": "cpu", "precision": "32-true", "log_every": 1}
COMPARED = {"tasks": ["beam", "mine.Rank"], "label_fractions": [0.5, 1]}
COMPARED |= {"controls": ["untrained", "gram", "sweep", "constant"]}


def own_parts(seed=0):
    """The arguments of a run in which every part is one of ``mine.py``."""
    from brcl.data import DataConfig

    return {
        "method": "mine.Teacher",
        "data": DataConfig(**SMALL),
        "augment": {"extra": [{"_target_": "mine.PhaseNoise", "std": 0.2}]},
        "model": {"dim": 16, "backbone": {"_target_": "mine.MLP", "width": 16}},
        "distance": "mine.Chordal",
        "observe": {"_target_": "mine.FirstPorts", "count": 4},
        "train": SHORT,
        "seed": seed,
    }


def built_in_parts(observe):
    """The arguments of a run of BRCL that reads ``observe``."""
    from brcl.data import DataConfig

    model = {"dim": 16, "backbone": {"_target_": "mine.MLP", "width": 16}}
    return {"data": DataConfig(**SMALL), "model": model, "observe": observe, "train": SHORT}


def recorded_runs():
    runs = {f"runs/{seed}": own_parts(seed) for seed in (0, 1)}
    observations = {"pilots": "pilots", "sweep": "sweep", "plain": None}
    return runs | {name: built_in_parts(observe) for name, observe in observations.items()}


def outputs(run, csi):
    encoder = run.encoder()
    seen = encoder.observation(csi, torch.manual_seed(0)) if encoder.observation else csi
    return encoder(seen).detach()


def small_contests():
    """An experiment with two entrants that read a sweep, and a shipped encoder in noise."""
    from brcl.experiments import Experiment

    entrants = {"brcl": {}, "chart": {"distance": "chart"}, "simclr": {"method": "simclr"}}
    contests = {
        "swept": {"observe": {"_target_": "sweep", "beams": 4}, "entrants": entrants},
        "shipped": {"evaluation": {"snr_db": [None, -10], "controls": ["beam_powers", "sweep"]}},
    }
    beams = {"tasks": ["beam"], "label_fractions": [0.5, 1], "controls": ["untrained", "sweep"]}
    model = {"dim": 16, "backbone": {"_target_": "mine.MLP", "width": 16}}
    shared = {"data": SMALL, "train": SHORT, "model": model, "evaluation": beams}
    return Experiment("small", [], [0, 1], contests=contests, **shared)


def stopped(job):
    """Run ``job``, which pretrains, and stop it after its second step."""
    from brcl.training.loop import Trainer

    def step(trainer, number, real=Trainer.step):
        if number == 1:
            signal.raise_signal(signal.SIGTERM)
        return real(trainer, number)

    with patch.object(Trainer, "step", step), suppress(KeyboardInterrupt):
        job()


def write_33f4378():
    """Runs with own parts and observations, a comparison, experiments, and a panel's formats."""
    from brcl.data import DataConfig, System, load_splits, open_csi
    from brcl.experiments import collect, reproduce

    shutil.copy(RELEASE / "examples/mine.py", "mine.py")
    csi = open_csi("bundled/site", system=System(**SMALL["system"]))[::400]
    expected = {"site": csi}

    for name, arguments in recorded_runs().items():
        expected[name] = outputs(brcl.pretrain(name, **arguments), csi)
        stopped(partial(brcl.pretrain, f"unfinished/{name}", **arguments))
        shrink_checkpoint(Path("unfinished", name))
        copy = shutil.copytree(f"unfinished/{name}", f"resumed/{name}")
        expected[copy] = outputs(brcl.pretrain(copy, **arguments), csi)
    brcl.compare("runs", COMPARED, out="table", trust="mine")

    reproduce(small_contests(), "whole")
    collect("whole")
    shutil.copy("whole/results.csv", "contests.csv")
    reproduce(small_contests(), "contests", seed=0)
    stopped(partial(reproduce, small_contests(), "contests"))
    shrink_checkpoint(Path("contests/runs/swept-brcl-seed1"))
    reproduce(small_contests(), shutil.copytree("contests", "resumed/contests"))
    collect("resumed/contests")
    shutil.copy("resumed/contests/results.csv", "resumed_contests.csv")

    subprocess.run([sys.executable, script_of("reproduce", RELEASE), "experiment=smoke", "out=s"])
    for name in ("results", "alignment"):
        shutil.copy(f"s/{name}.csv", f"smoke_{name}.csv")

    np.save("panel.npy", csi.numpy().reshape(-1, 4, 2, 2, 2, 2))
    layout = "sample,subcarrier,rx,tx_pol,tx_row,tx_column"
    panel = DataConfig(["panel.npy"], layout=layout, store_dir="stores")
    (store,) = load_splits(panel).train_stores
    store.folder.rename("panel_store")
    known = dict(enumerate(csi.abs().square().sum((1, 2, 3)).log().numpy()))
    brcl.fit("panel.npy", known, layout=layout, features="formulas").save("panel.safetensors")
    expected["panel"] = brcl.load_predictor("panel.safetensors").scores(open_csi("panel_store"))

    for name in ("whole", "resumed", "s", "stores", "__pycache__"):
        shutil.rmtree(name, ignore_errors=True)
    for encoder in Path().rglob("encoder.safetensors"):
        encoder.with_name("checkpoint.pt").unlink()
    for figure in [*Path("table").glob("*.png"), *Path("table").glob("*.pdf")]:
        figure.write_bytes(b"")  # a later comparison must still know that these are its own
    np.savez("expected.npz", **{key: np.asarray(value) for key, value in expected.items()})


def parameters(value):
    """Name, kind and default of each parameter; None for what is not called."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(parameter):
        if parameter.default is parameter.empty:
            return "required"
        plain = isinstance(parameter.default, int | float | str | None)
        return repr(parameter.default) if plain else "optional"

    return [f"{p.name} {p.kind.name} {default(p)}" for p in found]


def imported_names():
    """Everything of brcl that the API page lists, or that an example or a notebook imports."""
    names = {f"brcl.plots:{name}" for name in importlib.import_module("brcl.plots").__all__}
    names -= {"brcl.plots:Figure"}
    for section in (RELEASE / "docs/api.md").read_text().split("\n## `")[1:]:
        module = section.split("`")[0]
        names |= {f"{module}:{name}" for name in re.findall(r"^\| `(\w+)", section, re.M)}
    pages = [RELEASE / "README.md", *RELEASE.glob("docs/*.md")]
    code = [c for page in pages for c in re.findall(r"```python\n(.*?)```", page.read_text(), re.S)]
    for path in RELEASE.glob("notebooks/*.ipynb"):
        cells = [c for c in json.loads(path.read_text())["cells"] if c["cell_type"] == "code"]
        code += [re.sub(r"(?m)^%", "#", "".join(cell["source"])) for cell in cells]
    for node in (node for text in code for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("brcl."):
            names |= {f"{node.module}:{alias.name}" for alias in node.names}
    for kind in importlib.import_module("brcl.methods").METHODS.values():
        names |= {f"brcl.methods:{kind.__name__}", f"{kind.__module__}:{kind.__name__}"}
    return sorted(names | {"brcl:BRCLError"})


def script_of(command, root):
    return root / f"scripts/{'inspect_source' if command == 'inspect' else command}.py"


def surface():
    from brcl.settings import flatten

    from brcl.cli import COMMANDS

    names = {}
    for name in imported_names():
        module, attribute = name.split(":")
        value = getattr(importlib.import_module(module), attribute)
        names[name] = parameters(value)
        for member, found in vars(value).items() if inspect.isclass(value) else ():
            if member[0] != "_" and (callable(found) or isinstance(found, classmethod | property)):
                names[f"{name}.{member}"] = parameters(getattr(value, member))

    calls = [[command] for command in COMMANDS]
    for path in sorted(RELEASE.glob("configs/*/*.yaml")):
        command = "reproduce" if path.parent.name == "experiment" else "pretrain"
        calls.append([command, f"{path.parent.name}={path.stem}"])
    keys = {}
    for command, *choice in calls:
        script = [sys.executable, script_of(command, RELEASE), *choice, "--cfg", "job"]
        config = flatten(yaml.safe_load(subprocess.check_output(script, text=True)))
        usual = keys.get(command, ())
        keys[" ".join([command, *choice])] = [key for key in config if key not in usual]
    return {"names": names, "keys": keys}


def main(out):
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryDirectory() as work, chdir(work):
        os.environ["BRCL_HOME"] = home
        globals()[f"write_{out.name}"]()
        with tarfile.open(out / "formats.tar.xz", "w:xz") as archive:
            for path in sorted(Path().rglob("[!.]*")):
                archive.add(path, recursive=False)
    (out / "surface.json").write_text(json.dumps(surface(), indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
