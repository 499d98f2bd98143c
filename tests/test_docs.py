"""The examples of the README and the docs, and the notebooks."""

import importlib
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
from omegaconf import OmegaConf

from brcl._core.seeding import seeded
from brcl.cli.options import parse
from brcl.data.readers.array_files import READERS
from brcl.runs.folder import open_run
from tests.samples import ROOT, SMALL_OVERRIDES

PAGES = {page.name: page for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]}


SHORT_FIT = "import brcl.predictors.encoders as own; own._STEPS = own._FEWEST_STEPS = 2"


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", PAGES[page].read_text().replace("\\\n", " "), re.S
    )


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, tmp_path, monkeypatch, small_site):
    monkeypatch.chdir(tmp_path)
    with patch.dict(READERS):  # one example adds a reader
        for code in blocks(page, "python"):
            exec(code, {"__name__": "example"})


def commands():
    for page in PAGES:
        for line in "".join(blocks(page, "sh")).splitlines():
            if match := re.search(r"(?:brcl |scripts/)(\w+)(?:\.py)?(.*)", line.split(" # ")[0]):
                yield match[1], shlex.split(match[2], comments=True)


@pytest.mark.parametrize(("name", "overrides"), list(commands()))
def test_shell_examples_are_valid_configs(command, name, overrides):
    if "--multirun" in overrides:  # its first run
        overrides = [override.split(",")[0] for override in overrides if override != "--multirun"]
    shutil.copy(ROOT / "examples/mine.py", ".")
    shown = command(name, *overrides, "--cfg", "job")
    sys.modules.pop("mine", None)
    assert not shown.error
    options = importlib.import_module(f"brcl.cli.{name}").Options
    assert parse(options, OmegaConf.to_container(OmegaConf.create(shown.out)))


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_the_loss_of_the_readme_falls_on_bundled_csi_in_any_unit(unit):
    (code,) = blocks("README.md", "python")
    assert code.count("[::20]") == 1
    names = {"losses": []}
    with seeded("readme"):
        exec(code.replace("[::20]", f"[::20] * {unit}") + "    losses.append(loss.item())", names)
    assert max(names["losses"][-5:]) < min(names["losses"][:2]) - 0.3


def test_an_own_method_takes_a_config_file_of_its_own(command, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    Path("my_configs/method").mkdir(parents=True)
    Path("my_configs/method/slow.yaml").write_text("name: slow\n_target_: mine.Teacher\nqueue: 8")
    own = ["--config-dir", "my_configs", "method=slow", "method.queue=32"]
    assert not command("pretrain", *own, *SMALL_OVERRIDES, "train.steps=2", "out=run").error
    del sys.modules["mine"]
    assert open_run("run").config["method"]["queue"] == 32
    assert "slow" in command("linear_probe", "run=run", "label_fractions=[1]").out


def test_the_api_page_names_what_exists():
    for section in PAGES["api.md"].read_text().split("\n## `")[1:]:
        module = importlib.import_module(section.split("`")[0])
        for name, arguments in re.findall(r"^\| `(\w+)(?:\((.*?)\))?`", section, re.M):
            found = getattr(module, name)
            if arguments:
                listed = [argument for argument in arguments.split(", ") if argument != "*"]
                assert listed == list(inspect.signature(found).parameters)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text())
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_are_saved_with_figures_and_draw_them_again(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    saved = figures(notebook)
    monkeypatch.delenv("BRCL_RESULTS", raising=False)
    for cell in notebook.cells:  # a notebook that pretrains does so for two steps, on few samples
        cell.source = re.sub(r'"steps": \d+', '"steps": 2', cell.source).replace(":2500", ":300")
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORT_FIT))
    (tmp_path / "results").symlink_to(ROOT / "results")
    (tmp_path / "notebooks").mkdir()
    nbclient.execute(notebook, cwd=tmp_path / "notebooks")
    assert figures(notebook) == saved > 0
