"""A MkDocs hook: formulas, written as GitHub reads them, become MathML, which needs no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FENCE = re.compile(r"^```math\n(.*?)^```$", re.MULTILINE | re.DOTALL)
#: What the extension `arithmatex` leaves of a formula.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
#: Browsers would put no space around a function's name, and much around a bar or a slash.
FUNCTION = re.compile(r"<mi>(log|exp|sin|cos|tan|arccos)</mi>")
BAR = re.compile(r"<mo>(&#x0007C;|&#x02016;|&#x0002F;)</mo>")


def on_page_markdown(markdown, **_):
    return FENCE.sub(r"$$\n\1$$", markdown)


def on_page_content(content, page, **_):
    def typeset(found):
        tag, latex = found[1], html.unescape(found[2])
        latex = latex.replace("{aligned}", "{align*}")  # the converter knows only this name
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[a-zA-Z]+", mathml):
            raise PluginError(f"{page.file.src_uri}: cannot typeset {', '.join(unknown)}")
        mathml = FUNCTION.sub(r'<mo lspace="0.1em" rspace="0.1em">\1</mo>', mathml)
        mathml = BAR.sub(r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return MARKED.sub(typeset, content)
