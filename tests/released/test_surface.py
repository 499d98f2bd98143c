"""What a program written against a release may use. ``record.py`` listed it."""

import json
import pkgutil
from pathlib import Path

import pytest
import yaml

from tests.released.record import parameters, script_of
from tests.samples import ROOT

SURFACES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/surface.json"))
}
CALLS = sorted({call for surface in SURFACES.values() for call in surface["keys"]})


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


@pytest.mark.parametrize("release", ["0976a2b", "0ac5872", "930fec5", "33f4378"])
def test_every_released_name_takes_its_released_arguments(release):
    names = SURFACES[release]["names"]
    found = {name: parameters(pkgutil.resolve_name(name)) for name in names}
    faults = {name: breaks(old, found[name]) for name, old in names.items() if old}
    for name, broken in faults.items():
        # Its default has been auto since 33f4378; a stored run keeps its own.
        if name.endswith(":TrainConfig") and release != "33f4378":
            broken.remove("precision")
    assert {name: broken for name, broken in faults.items() if broken} == {}


@pytest.mark.parametrize("call", CALLS)
def test_every_released_command_has_its_released_keys(command, call):
    assert script_of(call.split()[0], ROOT).is_file()
    config = yaml.safe_load(command(*call.split(), "--cfg", "job").out)
    for key in (key for surface in SURFACES.values() for key in surface["keys"].get(call, ())):
        node = config
        for part in key.split("."):
            assert part in node, key
            node = node[part]
