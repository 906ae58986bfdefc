"""Typeset the LaTeX between dollar signs as MathML, which browsers draw without any script.

`pymdownx.arithmatex` finds the formulas and marks them. A formula that cannot be converted logs a
warning, which fails the strict build.
"""

import html
import re

from math_core import LatexError, LatexToMathML
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_CODE_OR_MATH = re.compile(r"<(code|math)\b.*?</\1>", re.DOTALL)
_CONVERTER = LatexToMathML(fancy_error=False)
_LOG = get_plugin_logger("formulas")


def on_page_content(content: str, *, page: Page, **_: object) -> str:
    """Return the page's HTML with its formulas typeset."""

    def typeset(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        # Chromium misplaces a bracket of fixed size that has an exponent, as in \bigr)^2.
        latex = re.sub(r"\\[bB]igg?r", r"\\right", re.sub(r"\\[bB]igg?l", r"\\left", latex))
        if r"\tag" in latex:  # the converter accepts an equation number only in an environment
            latex = rf"\begin{{equation}}{latex}\end{{equation}}"
        try:
            mathml = _CONVERTER.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            _LOG.warning(f"{page.file.src_uri}: cannot typeset {latex.strip()}: {error}")
            return match[0]
        return f'<{tag} class="formula">{mathml}</{tag}>'

    content = _FORMULA.sub(typeset, content)
    for stray in re.findall(r".{0,30}\$.{0,30}", _CODE_OR_MATH.sub("", content)):
        _LOG.warning(
            f"{page.file.src_uri}: a dollar sign is outside any formula, in {stray!r}. Leave no "
            "space just inside $...$, give $$...$$ a paragraph of its own, and write | as \\vert "
            "in a table. For the currency, write &#36;."
        )
    return content
