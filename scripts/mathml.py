"""A Markdown extension that typesets formulas which are written as GitHub writes them.

A formula is a `math` block, or $`x_i`$ within a line. It becomes MathML when the site is built, so a page loads no
script or font from another host.
"""

import re
from typing import Any

from latex2mathml.converter import convert
from markdown.extensions import Extension
from markdown.preprocessors import Preprocessor

_FORMULA = re.compile(r"^```math\n(?P<block>.*?)\n```$|\$`(?P<inline>[^`\n]+)`\$", re.DOTALL | re.MULTILINE)
_BEFORE_CODE_FENCES = 28  # a preprocessor with a higher number runs earlier, and that for fences has 25


class _Formulas(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        return _FORMULA.sub(self._typeset, "\n".join(lines)).split("\n")

    def _typeset(self, formula: re.Match[str]) -> str:
        display = "block" if formula["block"] else "inline"
        return self.md.htmlStash.store(convert(formula[display], display=display))


class MathML(Extension):
    def extendMarkdown(self, md: Any) -> None:
        md.preprocessors.register(_Formulas(md), "mathml", _BEFORE_CODE_FENCES)


makeExtension = MathML  # the name under which Markdown looks for it
