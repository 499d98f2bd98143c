"""MkDocs hook: the README, the notebooks and each file that a page links to, as part of the site.

Links are written for the repository, so that they work on GitHub. Here they are turned into links
within the site. One that leads nowhere is left as it is, for MkDocs to report.
"""

import os
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
OUTSIDE_DOCS = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"} | {
    path: f"notebooks/{path.stem}.md" for path in NOTEBOOKS
}

_PICTURES = {".png", ".svg", ".jpg"}
_CODE_OR_LINK = re.compile(r"(?s:```.*?```)|`[^`\n]*`|(?<=\]\()(?![a-z]+:)([^)#\s]+)")
_SHOWN_CHARACTERS = 50_000


def on_config(config: MkDocsConfig) -> None:
    (section,) = (item["Notebooks"] for item in config.nav or () if "Notebooks" in item)
    section += [OUTSIDE_DOCS[path] for path in NOTEBOOKS]


def _view(path: Path) -> str:
    """A page that shows a file or a folder of the repository."""
    head = f"---\nsearch:\n  exclude: true\n---\n# `{path.relative_to(ROOT)}`\n\n"
    if path.is_dir():
        names = sorted(child.name for child in path.glob("[!._]*"))
        return head + "\n".join(f"- `{name}`" for name in names)
    text = path.read_text(errors="replace")
    cut = "\n\nThe rest is in the repository." if len(text) > _SHOWN_CHARACTERS else ""
    return f"{head}``````{path.suffix[1:] or 'text'}\n{text[:_SHOWN_CHARACTERS]}\n``````{cut}"


def _place(path: Path, files: Files, config: MkDocsConfig) -> str:
    """Where a file of the repository lies in the site. It is added if it is not there yet."""
    if path in OUTSIDE_DOCS:
        return OUTSIDE_DOCS[path]
    if path.is_relative_to(config.docs_dir) and path.is_file():
        return path.relative_to(config.docs_dir).as_posix()
    picture = path.suffix in _PICTURES
    uri = "repository/" + path.relative_to(ROOT).as_posix().lstrip(".") + ("" if picture else ".md")
    if uri not in files.src_uris:
        content = path.read_bytes() if picture else _view(path)
        files.append(
            File.generated(config, uri, content=content, inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return uri


def _relinked(text: str, origin: Path, uri: str, files: Files, config: MkDocsConfig) -> str:
    def link(match: re.Match[str]) -> str:
        target = Path(os.path.normpath(origin.parent / (match[1] or "")))
        if not match[1] or not target.exists() or not target.is_relative_to(ROOT):
            return match[0]
        return posixpath.relpath(_place(target, files, config), posixpath.dirname(uri) or ".")

    return _CODE_OR_LINK.sub(link, text)


def _notebook(path: Path, files: Files, config: MkDocsConfig) -> str:
    """A notebook as Markdown, with the outputs that it was saved with."""
    text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
    for name, content in resources["outputs"].items():
        files.append(File.generated(config, f"notebooks/{name}", content=content))
    return text.replace('<table border="1" class="dataframe">', "<table>")


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {Path(f.abs_src_path): f.src_uri for f in files.documentation_pages() if f.abs_src_path}
    for origin, uri in (pages | OUTSIDE_DOCS).items():
        text = _notebook(origin, files, config) if origin in NOTEBOOKS else origin.read_text()
        if old := files.get_file_from_path(uri):
            files.remove(old)
        content = _relinked(text, origin, uri, files, config)
        files.append(File.generated(config, uri, content=content))
