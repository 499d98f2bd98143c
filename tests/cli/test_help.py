import importlib
import inspect
import logging
import subprocess
import sys
import warnings
from functools import reduce
from operator import getitem
from typing import get_args

import pytest
import yaml

import brcl
from brcl import cli
from brcl._core.settings import flatten
from brcl.cli.commands import GROUPS
from brcl.cli.help import as_override, attributes_of, keys_of
from brcl.cli.pretrain import Options
from brcl.methods import METHODS
from brcl.training import TrainConfig


def main(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["brcl", *arguments])
    cli.main()


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_the_keys_of_the_help_are_the_commands_own_and_all_described(command, name):
    tree = yaml.safe_load(command(name, "--cfg", "job").out)
    values, keys = flatten(tree), keys_of(name)
    own = {key for key in values if not key.startswith("method.")}
    assert own <= keys.keys()
    for key in keys:
        reduce(getitem, key.split("."), tree)  # raises for a key that the command lacks
    assert [key.name for key in keys.values() if not key.meaning] == []
    shown = {key: keys[key].default for key in own if keys[key].default is not None}
    assert len(shown) == len(own)
    for key, default in shown.items():
        assert yaml.safe_load(default) == yaml.safe_load(as_override(values[key])), key


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_help_gives_the_purpose_an_example_and_every_top_key(command, name):
    about, shown = cli.COMMANDS[name], command(name, "--help").out
    assert about.summary in shown
    assert about.example[-1].startswith(f"brcl {name} ") and about.example[-1] in shown
    assert [key for key in about.main_keys.split() if f"\n  {key}" not in shown] == []
    top = set(vars(importlib.import_module(f"brcl.cli.{name}").Options())) - set(about.without)
    assert [key for key in top if f" {key}" not in shown] == []


def test_help_shows_a_default_a_meaning_and_the_choices(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    shown = " ".join(command("pretrain", "method=simclr", "-h").out.split())
    meanings = attributes_of(inspect.getdoc(Options))
    assert f"seed=0 {meanings['seed']}".lower() in shown.lower()
    assert "method=brcl " in shown and ", ".join(sorted(METHODS)) in shown
    assert ", ".join(get_args(TrainConfig.__annotations__["precision"])) in shown


def test_help_holds_nothing_of_another_command(command):
    assert "train." not in command("export", "--help").out
    assert "experiment" not in command("pretrain", "--help", "all").out
    assert "future_beam" not in keys_of("linear_probe")


def test_help_explains_the_keys_under_one(command):
    shown = command("pretrain", "--help", "data.system").out
    assert "data.system.num_tx=32" in shown and "data.cache" not in shown
    assert "Did you mean train?" in command("pretrain", "--help", "trian").error


def test_an_entry_may_describe_several_keys_over_several_lines():
    text = "Title.\n\nAttributes:\n    a, b: one\n        two: three.\n    c: four.\n\nNo: entry."
    assert attributes_of(text) == {"a": "one two: three.", "b": "one two: three.", "c": "four."}


def test_the_list_of_commands_does_not_load_torch():
    program = "from brcl.cli import main; main()"
    call = [sys.executable, "-X", "importtime", "-c", program, "--help"]
    done = subprocess.run(call, capture_output=True, text=True, check=True)
    assert "usage: brcl COMMAND" in done.stdout
    assert "brcl.cli.help" in done.stderr and "torch" not in done.stderr


def test_the_commands_are_listed_by_purpose(monkeypatch, capsys):
    main(monkeypatch, "--help")
    shown = capsys.readouterr().out
    for title, group in GROUPS.items():
        assert f"{title}:\n  {next(iter(group))} " in shown
    assert [name for name in cli.COMMANDS if f"\n  {name} " not in shown] == []
    main(monkeypatch, "help", "fit")
    assert capsys.readouterr().out.startswith("usage: brcl fit")
    main(monkeypatch, "--version")
    assert capsys.readouterr().out == f"{brcl.__version__}\n"


def test_an_unknown_command_gets_the_nearest_and_the_list(monkeypatch):
    with pytest.raises(SystemExit, match=r"(?s)'train' is not a.*mean pretrain\?.*linear_probe"):
        main(monkeypatch, "train")


def test_a_command_prints_each_distinct_warning_once(command, monkeypatch):
    def execute(_):
        for text in ("first", "second", "first"):
            with warnings.catch_warnings():
                warnings.simplefilter("always")
                warnings.warn(text, stacklevel=1)
        logging.getLogger("brcl.cli").info("done")

    monkeypatch.setattr("brcl.cli.prepare.execute", execute)
    for _ in range(2):
        done = command("prepare")
        assert (done.out, done.err) == ("done\n", "warning: first\nwarning: second\n")
