"""Griffe extension: the habits of our source that mkdocstrings does not know."""

import re

import griffe

_ROLE = re.compile(r":(?:func|class|meth|mod|attr|data):`~?([^`]+)`")
_SHARED_ENTRY = re.compile(r"^ {4}(\w+(?:, \w+)+):(.*(?:\n {5}.*)*)", re.MULTILINE)


def _separately(entry: re.Match[str]) -> str:
    return "\n".join(f"    {name}:{entry[2]}" for name in entry[1].split(", "))


class PlainDocstrings(griffe.Extension):
    """Rewrites what was read from the source, before it is shown."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Show a Sphinx role as code, and repeat an entry ``a, b: text`` for each name."""
        if obj.docstring:
            text = _ROLE.sub(r"`\1`", obj.docstring.value)
            obj.docstring.value = _SHARED_ENTRY.sub(_separately, text)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        """Show the value of a default that is a named constant."""
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName):
                found = func.module.members.get(parameter.default.name)
                if isinstance(found, griffe.Attribute) and isinstance(found.value, str):
                    parameter.default = found.value
