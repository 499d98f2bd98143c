"""The text of code: of a class or a function, of the user's modules, and of this library.

Comments, docstrings and layout do not count in the user's code.
"""

import ast
import hashlib
import inspect
import linecache
import site
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from brcl._core.files import fingerprint

LIBRARY = "brcl"
_NOTEBOOK = "__main__."
_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def path_of(target: Any) -> str:
    """The import path of a class or a function, such as ``mine.MLP``."""
    # torch.tanh has the qualified name of a hidden class.
    is_top_level = getattr(sys.modules.get(target.__module__), target.__name__, None) is target
    name = target.__name__ if is_top_level else getattr(target, "__qualname__", target.__name__)
    return f"{target.__module__}.{name}"


def is_ours(module: str) -> bool:
    """Whether a module or a path lies in this package."""
    return module.partition(".")[0] == LIBRARY


def _loaded_file(module: str) -> str:
    return getattr(sys.modules.get(module), "__dict__", {}).get("__file__") or ""


def is_installed(module: str) -> bool:
    """Whether a module belongs to this package, to Python or to another installed library."""
    built_in = module in sys.builtin_module_names
    return is_ours(module) or built_in or _loaded_file(module).startswith(_INSTALLED)


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


@lru_cache(maxsize=512)
def _parsed(text: str) -> ast.AST:
    try:
        return _WithoutDocstrings().visit(ast.parse(text))
    except (SyntaxError, ValueError):
        return ast.Constant(text)


def _definitions(node: ast.AST, scope: str = "") -> Iterator[tuple[str, Any]]:
    """Each class, function and lambda under ``node``, with its qualified name."""
    for child in ast.iter_child_nodes(node):
        inner = scope
        if isinstance(child, ast.ClassDef | ast.FunctionDef | ast.Lambda):
            name = scope + getattr(child, "name", "<lambda>")
            yield name, child
            inner = f"{name}." if isinstance(child, ast.ClassDef) else f"{name}.<locals>."
        yield from _definitions(child, inner)


@lru_cache(maxsize=512)
def _definition_in(text: str, name: str, line: int) -> str:
    """The code of that name in a file's text. Of several namesakes, ``line`` chooses."""
    found = [node for qualified, node in _definitions(_parsed(text)) if qualified == name]
    at_line = [node for node in found if node.lineno == line]
    return "\n".join(map(ast.unparse, at_line or found))


def _compiled(value: Any, docstring: str | None) -> Any:
    if not isinstance(value, CodeType):
        return sorted(map(repr, value)) if isinstance(value, frozenset) else value
    constants = [_compiled(each, None) for each in value.co_consts if each not in (docstring, None)]
    return value.co_code, value.co_names, constants


def functions_of(target: type | FunctionType) -> list[FunctionType]:
    """A function itself, or the methods that a class defines."""
    members = vars(target).values() if isinstance(target, type) else [target]
    unwrapped = (inspect.unwrap(getattr(member, "fget", member)) for member in members)
    return [member for member in unwrapped if isinstance(member, FunctionType)]


def definition_of(target: type | FunctionType) -> str:
    """The source of a class or a function. Where Python has kept none, its compiled code."""
    functions = functions_of(target)
    line = target.__code__.co_firstlineno if isinstance(target, FunctionType) else 0
    # A class of a notebook has no file, but its methods name their cell.
    for file in (_loaded_file(target.__module__), *(f.__code__.co_filename for f in functions)):
        linecache.checkcache(file)
        if source := _definition_in("".join(linecache.getlines(file)), target.__qualname__, line):
            return source
    return repr([_compiled(function.__code__, function.__doc__) for function in functions])


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    return set(code.co_names).union(*inner)


def _constants(names: Mapping[str, Any]) -> dict[str, Any]:
    kinds = int | float | str | tuple | Namespace
    return {k: v for k, v in sorted(names.items()) if isinstance(v, kinds) and k[:2] != "__"}


def _constants_read_by(function: FunctionType) -> dict[str, Any]:
    names, outer = _names_in(function.__code__), function.__globals__
    return _constants({name: outer[name] for name in names if name in outer})


def as_loaded(kind: type) -> list[Any]:
    """The user's classes behind ``kind`` as they are in memory, which their files may not be."""
    found: list[Any] = []
    for each in (each for each in kind.__mro__ if not is_ours(each.__module__)):
        found.append(_constants(vars(each)))
        for function in functions_of(each):
            code = _compiled(function.__code__, function.__doc__)
            found.append([code, function.__defaults__, _constants_read_by(function)])
    return found


@cache
def library_hash() -> str:
    """A hash of this package's source, which tells more than its version does."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    lines = (line for file in files for line in file.read_bytes().splitlines())
    return hashlib.sha256(b"\n".join(lines)).hexdigest()[:16]


@lru_cache(maxsize=512)
def _text_hash(text: str) -> str:
    return fingerprint(ast.unparse(_parsed(text)))


def _file_hash(file: str) -> str | None:
    with suppress(OSError):
        text = Path(file).read_text("utf-8-sig", "replace")
        return fingerprint(text) if file.startswith(_INSTALLED) else _text_hash(text)  # for speed
    return None


def _notebook_hashes() -> dict[str, str]:
    """A notebook has no file. Each of its definitions counts, and the constants that they name."""
    names = {} if _loaded_file("__main__") else dict(vars(sys.modules["__main__"]))
    texts = {}
    for name, value in names.items():
        if isinstance(value, type | FunctionType) and value.__module__ == "__main__":
            texts[name] = definition_of(value)
            for function in functions_of(value):
                texts |= {key: repr(each) for key, each in _constants_read_by(function).items()}
    return {_NOTEBOOK + name: fingerprint(text) for name, text in texts.items()}


def module_hashes(packages: Collection[str] = ()) -> dict[str, str]:
    """A hash of the text of each of the user's modules that is loaded, by its name.

    Args:
        packages: these count as the user's even if they are installed.
    """
    hashes = _notebook_hashes()
    for name in list(sys.modules):
        file = _loaded_file(name)
        is_own = name.partition(".")[0] in packages or not is_installed(name)
        if is_own and file.endswith(".py") and (found := _file_hash(file)):
            hashes[Path(file).stem if name.endswith("main__") else name] = found
    return hashes


def _file_of(module: str) -> str:
    """The file that importing ``module`` would read. Nothing is imported."""
    if module == Path(_loaded_file("__main__")).stem:
        module = "__main__"
    if file := _loaded_file(module):
        return file
    folders, spec = [str(Path.cwd()), *sys.path], None
    for name in module.split("."):
        if (spec := PathFinder.find_spec(name, folders)) is None:
            return ""
        folders = [str(Path(folder, name)) for folder in folders]
    return (spec and spec.origin) or ""


def changed_modules(hashes: Mapping[str, str]) -> list[str]:
    """The files whose text is no longer what :func:`module_hashes` saw. Lost ones do not count."""
    notebook, changed = _notebook_hashes(), []
    for name, before in hashes.items():
        if name.startswith(_NOTEBOOK):
            place, now = name, notebook.get(name)
        else:
            place = _file_of(name)
            now = _file_hash(place)
        if now not in (before, None):
            changed.append(place)
    return changed
