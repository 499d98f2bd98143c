"""What a program written against a release may use. ``record.py`` listed it."""

import json
import pkgutil
from pathlib import Path

import pytest
import yaml

from tests.released.record import parameters
from tests.samples import ROOT

SURFACE = json.loads((Path(__file__).parent / "0976a2b/surface.json").read_text())


def breaks(released, current):
    """The released parameters that a call can no longer pass as it did, and new required ones."""
    now = [parameter.split(" ", 2) for parameter in current]
    faults = []
    for position, (name, kind, default) in enumerate(p.split(" ", 2) for p in released):
        places = now[position : position + 1] if kind == "POSITIONAL_OR_KEYWORD" else now
        if not any(p[:2] == [name, kind] and default in (p[2], "required") for p in places):
            faults.append(name)
    known = {parameter.split()[0] for parameter in released}
    new = [p for p in now if p[0] not in known and not p[1].startswith("VAR")]
    return faults + [name for name, _, default in new if default == "required"]


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, []),
        (lambda a: 0, ["b"]),
        (lambda a, c=2, b=1: 0, ["b"]),
        (lambda a, b=2: 0, ["b"]),
        (lambda a, *, b=1: 0, ["b"]),
        (lambda a, b=1, *, c: 0, ["c"]),
    ],
)
def test_the_comparison_of_signatures_finds_each_kind_of_break(function, faults):
    assert breaks(parameters(lambda a, b=1: 0), parameters(function)) == faults


def test_every_released_name_takes_its_released_arguments():
    found = {name: parameters(pkgutil.resolve_name(name)) for name in SURFACE["names"]}
    faults = {name: breaks(old, found[name]) for name, old in SURFACE["names"].items() if old}
    assert {name: broken for name, broken in faults.items() if broken} == {}


@pytest.mark.parametrize("call", SURFACE["keys"])
def test_every_released_command_has_its_released_keys(command, call):
    assert (ROOT / f"scripts/{call.split()[0]}.py").is_file()
    config = yaml.safe_load(command(*call.split(), "--cfg", "job").out)
    for key in SURFACE["keys"][call]:
        node = config
        for part in key.split("."):
            assert part in node, key
            node = node[part]
