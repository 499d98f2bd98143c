"""MkDocs hook: typeset formulas as SVG, so that a page needs no script, font or network."""

import html
import re

import ziamath
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

logger = get_plugin_logger("mathematics")
ziamath.config.svg2 = False  # or all formulas of a page would share the names of their glyphs
ziamath.config.precision = 2

# As the Markdown extension arithmatex leaves them.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_SIZE, _EM = 22, 20  # a little larger than the text, since the formulas' letters are small


def _svg(formula: ziamath.Latex, label: str) -> str:
    """The picture, sized in units of the text around it and set on its baseline."""
    box, drawing = re.findall(r'viewBox="([^"]*)">(.*)</svg>', formula.svg(), re.DOTALL)[0]
    _, top, width, height = (float(number) / _EM for number in box.split())
    style = f"width:{width:.2f}em;height:{height:.2f}em;vertical-align:{-top - height:.2f}em"
    return f'<svg role="math" aria-label="{label}" viewBox="{box}" style="{style}">{drawing}</svg>'


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        formula = ziamath.Latex(latex, size=_SIZE, inline=tag == "span")
        if unknown := re.search(r"\\[A-Za-z]+", formula.mathmlstr()):
            logger.warning("%s: cannot typeset %s in %s", page.file.src_uri, unknown[0], latex)
        return f'<{tag} class="formula">{_svg(formula, html.escape(latex))}</{tag}>'

    return _FORMULA.sub(typeset, content)
