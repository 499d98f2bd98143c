"""After any edit, the user gets the new result, a refusal or a warning. With none, no work."""

import linecache
import random
import re
import shutil
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
import torch

import brcl
from brcl.data import DataConfig
from brcl.experiments import Experiment, collect, reproduce
from brcl.parts.source import changed_modules, module_hashes
from brcl.tasks import EvalConfig
from examples.precoder import Precoder
from tests.modules import BEAM, LAYOUT, SHORT, forget_modules, heard, pretrain, saved, write

pytestmark = pytest.mark.usefixtures("workplace")

# Each <name> is a number that a test may edit.
MODULES = {
    "mine": '''"""My parts."""
import numpy as np, torch
import helpers
from brcl.descriptors import shape_distance
from brcl.tasks import SampleTask, Score
CONSTANT = <constant>

class Distance:
    """A distanse."""
    scale = <class_constant>
    def __init__(self, power=<default>):
        self.power, self.calls, self.late = power, 0, np.loadtxt("late.txt")
    def fit(self, data):
        assert len(data) > 100
        self.power *= float(np.loadtxt("fitted.txt"))
    def __call__(self, a, b):
        from lab.deep import deeper  # a comment
        scale = a.real.new_ones(len(a), 1)
        scale[:] = self.scale * CONSTANT * <literal> * float(open("factor.txt").read())
        self.calls += 1
        d = helpers.add(deeper(shape_distance(a, b))) ** self.power
        return scale * d * (helpers.late() * float(self.late) if self.calls > 2 else 1)

class Net(torch.nn.Linear):
    def __init__(self, shape, dim): super().__init__(2 * np.prod(shape), dim)
    def forward(self, image, gain): return helpers.squash(super().forward(image.flatten(1)))

class Theirs(torch.nn.Linear):
    def __init__(self):
        super().__init__(8, 8, bias=False)
        self.load_state_dict({"weight": torch.load("weights.pt")})
    def forward(self, csi):
        power = torch.fft.fft(csi).abs().square().sum((1, 2))
        return super().forward(power / power.amax(1, keepdim=True))

class Side(SampleTask):
    name = "side"
    def label(self, csi):
        from lab.labels import SHIFT
        beams = torch.fft.fft(csi).abs().sum((1, 2)).argmax(1)
        return (beams + SHIFT + int(open("shift.txt").read())) % 8 < 4
    def scores(self, output, labels):
        (score,) = super().scores(output, labels)
        yield Score(None, "accuracy", score.value * float(open("metric.txt").read()))
''',
    "helpers": "def add(d): return <helper> * d\ndef late(): return <late_helper>\n"
    "def squash(u): return (<network_helper> * u).tanh()\n",
    "lab__deep": "def deeper(d):\n    from lab.deepest import FACTOR\n    return FACTOR * d\n",
    "lab__deepest": "FACTOR = <deep_constant>\n",
    "lab__labels": "SHIFT = <label_helper>\n",
}
FILES = ("fitted", "factor", "late", "shift", "metric")
OF_TRAINING = ["constant", "class_constant", "default", "literal", "helper", "late_helper"]
OF_TRAINING += ["deep_constant", "network_helper", "fitted", "factor", "late", "data", "panel"]
OF_SCORES = ["network_helper", "label_helper", "shift", "metric", "weights", "data", "panel", "run"]
SCORED = {"tasks": ["beam", "mine.Side"], "label_fractions": [1], "controls": ["mine.Theirs"]}


def lay_out(seed, **numbers):
    """Write the project with these numbers in place of 1, and return the settings of its data."""
    write(**{
        name: re.sub(r"<(\w+)>", lambda match: str(numbers.get(match[1], 1)), text)
        for name, text in MODULES.items()
    })  # fmt: skip
    for name in FILES:
        Path(f"{name}.txt").write_text(str(numbers.get(name, 1)))
    torch.save(torch.eye(8) if "weights" not in numbers else torch.ones(8, 8), "weights.pt")
    if "data" in numbers or not Path("h.npy").exists():
        saved(step=30 + seed + numbers.get("data", 0))
    if "panel" not in numbers:
        return DataConfig(["h.npy"], layout=LAYOUT)
    np.save("h.npy", np.load("h.npy").reshape(-1, 8, 1, 2, 4))
    return DataConfig(["h.npy"], layout="sample,subcarrier,rx,tx_row,tx_column")


def train(data, out="run", **changes):
    own = {"distance": "mine.Distance", "model": {"dim": 8, "backbone": "mine.Net"}}
    return pretrain(out, data, **own | {"train": SHORT | {"steps": 4}} | changes)


def an_edit(kind):
    draw = random.Random(kind)
    return draw.randrange(5), {kind: draw.choice([2, 3])}


@pytest.mark.parametrize("kind", OF_TRAINING)
def test_no_edit_gives_the_old_run_in_silence(kind):
    seed, edit = an_edit(kind)
    data = lay_out(seed)
    train(data, seed=seed)
    forget_modules()
    assert heard(lambda: train(data, seed=seed))[1] == ""
    data = lay_out(seed, **edit)
    run, said = heard(lambda: train(data, seed=seed))
    if kind == "late_helper":  # a small step does not reach it
        assert run and "helpers.py has changed" in said
    else:
        assert run is None and "another out" in said


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", OF_SCORES)
def test_no_edit_gives_the_old_score(kind, measured):
    seed, edit = an_edit(kind)
    data = lay_out(seed)
    train(data, seed=seed)

    def score():
        return brcl.evaluate("run", data, brcl.tasks.EvalConfig(**SCORED))

    before = score()
    forget_modules()
    measured.clear()
    again, said = heard(score)
    assert again.equals(before) and (measured, said) == ([], "")
    data = lay_out(seed, **edit)
    if kind == "run":
        shutil.copy(train(data, "other", seed=seed + 1).folder / "encoder.safetensors", "run")
    after = score()
    Path("run/scores.json").unlink()
    pd.testing.assert_frame_equal(after, score())
    assert not after.equals(before)


def test_comments_docstrings_and_layout_change_nothing(measured):
    data = lay_out(0)
    brcl.compare(train(data), SCORED)
    text = Path("mine.py").read_text()
    text = text.replace("distanse", "distance").replace("a comment", "no").replace("My", "\n\nOur")
    write(
        mine=text.replace("(a, b))", "( a,\n b ))"), helpers=f"#\n{Path('helpers.py').read_text()}"
    )
    measured.clear()
    assert heard(lambda: brcl.compare(train(data), SCORED))[1] == "" and not measured


def test_an_encoder_whose_helper_was_edited_is_warned_of_when_it_is_opened():
    train(lay_out(0))
    assert heard(lambda: brcl.load_encoder("run", "mine"))[1] == ""
    lay_out(0, network_helper=2)
    assert "no longer gives the output" in heard(lambda: brcl.load_encoder("run", "mine"))[1]


def test_seeds_that_were_trained_with_other_helpers_share_no_row_in_silence():
    for seed, edit in enumerate([{}, {"late_helper": 2}, {"network_helper": 2}]):
        train(lay_out(0, **edit), f"runs/{seed}", seed=seed, distance="shape")
    table, said = heard(lambda: brcl.compare("runs", BEAM, trust="mine"))
    assert sorted(table.seeds) == [1, 2] and "the module helpers was edited" in said


def test_another_library_measures_again_and_says_that_a_run_is_old(measured, monkeypatch):
    data = saved()
    brcl.compare(pretrain("run", data), BEAM)
    for module in ("runs.resuming", "evaluation.scoring"):
        monkeypatch.setattr(f"brcl.{module}.library_hash", lambda: "another")
    run, said = heard(lambda: pretrain("run", data))
    assert "brcl itself has been upgraded or edited" in said
    brcl.compare(run, BEAM)
    assert measured == ["beam", "beam"]


def test_a_part_that_cannot_be_repeated_comes_back_with_a_warning():
    def distance(a, b):
        return torch.from_numpy(np.random.default_rng().random((len(a), len(b)))).float()

    data = saved()
    pretrain("run", data, distance=distance)
    run, said = heard(lambda: pretrain("run", data, distance=distance))
    assert run and "cannot be repeated" in said


def test_a_notebooks_helper_and_constant_count(monkeypatch):
    def notebook(cell):
        monkeypatch.setitem(sys.modules, "__main__", module := ModuleType("__main__"))
        monkeypatch.setitem(linecache.cache, "<cell>", (1, None, cell.splitlines(True), "<cell>"))
        exec(compile(cell, "<cell>", "exec"), vars(module))
        return heard(lambda: pretrain("run", data, distance=module.Distance))

    cell = (
        "from brcl.descriptors import shape_distance\nLATE = 100\n"
        "def late(d): return 2 * d\nseed = 0\ndef train(seed): return seed\n"
        "class Distance:\n    def __call__(self, a, b):\n        'Words.'\n"
        "        return late(a) if len(a) > LATE else shape_distance(a, b)\n"
    )
    data = saved()
    notebook(cell)
    assert notebook(cell.replace("Words", "Others") + "def plot(): pass\nseed = 3")[1] == ""
    assert "__main__.LATE has changed" in notebook(cell.replace("100", "200"))[1]
    assert "__main__.late has changed" in notebook(cell.replace("2 * d", "3 * d"))[1]
    assert notebook(cell.replace(">", ">="))[0] is None


def test_a_task_is_known_as_it_is_in_memory(measured):
    def task(steps):
        return type("Quick", (Precoder,), {"max_steps": steps})

    run = pretrain("run", saved())
    configs = (EvalConfig([task(steps)], [1], []) for steps in (1, 30, 1))
    first, longer, again = (brcl.evaluate(run, config=each).value.item() for each in configs)
    assert first == again != longer and len(measured) == 2


def test_an_edit_of_a_script_that_runs_as_a_module_counts(monkeypatch):
    write(lab__go="STEPS = 1")
    monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))
    script.__file__ = str(Path("lab/go.py").resolve())
    hashes = module_hashes()
    Path("lab/go.py").write_text("STEPS = 2")
    assert changed_modules(hashes) == [script.__file__]


def experiment(data, **changes):
    few = {"methods": ["brcl"], "seeds": [0], "ablation_values": [], "analysis_samples": 8}
    small = {"data": data, "train": SHORT, "evaluation": BEAM, "model": {"dim": 8}}
    return Experiment(**few | small | changes)


def test_an_experiment_refuses_data_that_has_changed_between_its_seeds():
    reproduce(experiment(saved()), "out")
    with pytest.raises(brcl.BRCLError, match=r"data of the experiment .* has changed"):
        reproduce(experiment(saved(city="etoile", step=40), seeds=[0, 1]), "out", seed=1)


def test_an_experiment_checks_its_results_again_and_runs_once_it_is_emptied(measured, monkeypatch):
    monkeypatch.setattr("brcl.plots.save_figure", lambda figure, path: None)
    changes = {"distance": "mine.Distance", "evaluation": SCORED | {"tasks": ["beam"]}}
    study = experiment(lay_out(0), seeds=[0, 1], **changes)
    reproduce(study, "out", seed=0)
    lay_out(0, weights=2)
    measured.clear()
    reproduce(study, "out", seed=0)
    assert measured == ["beam"]  # the control, whose checkpoint is another
    lay_out(0, helper=2)
    reproduce(study, "out", seed=1)
    assert "differ in helpers" in heard(lambda: collect("out"))[1]
    with pytest.raises(brcl.BRCLError, match="brcl-seed0 holds a finished run of another"):
        reproduce(study, "out")
    for folder in [*Path("out").glob("parts/[!.]*"), *Path("out").glob("runs/*")]:
        shutil.rmtree(folder)
    assert heard(lambda: (reproduce(study, "out"), collect("out")))[1] == ""
