"""MkDocs hook: the reference pages, generated from the commands' help and from the docstrings.

``docs/api.md`` decides which names are public. Each module there gets a page.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from brcl.cli.commands import COMMANDS
from brcl.cli.help import Key, explanation, keys_of

_API = Path(__file__).resolve().parents[2] / "docs/api.md"
_ROW = re.compile(r"^\| (`(\w+)[^`]*`)", re.MULTILINE)
_SECTION = "\n## `"


def _public_names() -> dict[str, list[str]]:
    sections = _API.read_text().split(_SECTION)[1:]
    return {text.split("`")[0]: [name for _, name in _ROW.findall(text)] for text in sections}


def _key_table(keys: list[Key]) -> str:
    rows = (
        f"| `{key.name}` | {f'`{key.default}`' if key.default else ''} | {explanation(key)} |"
        for key in keys
    )
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])


def _commands() -> str:
    parts = [
        "# Commands",
        "A command takes its settings as `key=value`. `brcl COMMAND --help` prints what stands "
        "here, and `brcl COMMAND --cfg job` prints every value that the command would use.",
    ]
    for name, command in COMMANDS.items():
        keys, main = keys_of(name), command.main_keys.split()
        parts += [
            f"## `brcl {name}`",
            f"{command.summary}. {command.details}",
            "\n".join(["```sh", *command.example, "```"]),
            _key_table([keys[key] for key in main]),
        ]
        if others := [key for key in keys.values() if key.name not in main]:
            parts += ['<details markdown="1"><summary>Other keys</summary>']
            parts += [_key_table(others), "</details>"]
    return "\n\n".join(parts)


def on_config(config: MkDocsConfig) -> None:
    (section,) = (item["Reference"] for item in config.nav or () if "Reference" in item)
    section.append({"Modules": [{name: f"reference/{name}.md"} for name in _public_names()]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "commands.md", content=_commands()))
    for module, names in _public_names().items():
        content = "\n\n".join([f"# `{module}`", *(f"::: {module}.{name}" for name in names)])
        files.append(File.generated(config, f"reference/{module}.md", content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Link each name of the API page to its entry in the reference."""
    if page.file.src_uri != _API.name:
        return markdown
    head, *sections = markdown.split(_SECTION)
    linked = (_ROW.sub(rf"| [\1][{text.split('`')[0]}.\2]", text) for text in sections)
    return _SECTION.join([head, *linked])
