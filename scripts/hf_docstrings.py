"""Turns docstrings in Hugging Face's style into Markdown, for the site's API reference.

Griffe, which reads the source for mkdocstrings, has no parser for that style. Its Google parser would take
"`int`, *optional*, defaults to `1`" for the name of a type.
"""

import re
import textwrap
from typing import Any

import griffe

TITLES = {"Args": "Arguments", "Attributes": "Attributes", "Returns": "Returns", "Raises": "Raises"}
# A title on a line of its own, and the indented or blank lines below it.
SECTION = re.compile(rf"^({'|'.join(TITLES)}):\n((?:(?: +.*)?\n)+)", re.MULTILINE)
FENCED_BLOCK = re.compile(r"(^ *```.*?^ *```)", re.MULTILINE | re.DOTALL)
# As in "alpha (`float`, *optional*): The exponent."
NAMED_ENTRY = re.compile(r"(?P<name>\*{0,2}\w+)(?P<type> \(.*?\))?:\s(?P<text>.*)", re.DOTALL)


def to_markdown(docstring: str) -> str:
    text = SECTION.sub(_section, docstring + "\n")
    parts = FENCED_BLOCK.split(text)
    parts[::2] = map(_prose, parts[::2])
    # The `pycon` lexer tells the prompts of an interactive example from its output.
    return re.sub(r"```python(?=\n *>>>)", "```pycon", "".join(parts))


def _section(match: re.Match[str]) -> str:
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title in ("Args", "Attributes"):
        entries = re.split(r"\n+(?=\S)", body)
        body = "\n\n".join(map(_entry, entries))
    elif title == "Raises":
        body = re.sub(r"^(?=`\w+`:)", "- ", body, flags=re.MULTILINE)
    return f"**{TITLES[title]}**\n\n{body}\n\n"


def _entry(entry: str) -> str:
    """One argument as a list item. Its description is already indented by the four spaces that Markdown needs."""
    if entry.startswith("> "):  # a subtitle, like "> Parameters that control generation"
        return f"*{entry.removeprefix('> ')}*"
    match = NAMED_ENTRY.fullmatch(entry)
    if not match:
        return entry
    return f"- **`{match['name']}`**{match['type'] or ''}<br>\n    {match['text'].lstrip()}"


def _prose(text: str) -> str:
    text = re.sub(r"^(Examples?):$", r"**\1**", text, flags=re.MULTILINE)
    # Hugging Face's links to classes, like [`~trl.GRPOConfig`], lead to its own site.
    text = re.sub(r"\[`~?([\w.]+)`\](?![(\[])", r"`\1`", text)
    # A docstring names a page by its path. The build then checks that the page exists.
    return re.sub(r"`?\bdocs/([\w-]+\.md)\b`?", r"[\1](\1)", text)


class HuggingFaceDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        if obj.docstring:
            # With its sections given, Griffe runs no parser on it.
            obj.docstring.parsed = [griffe.DocstringSectionText(to_markdown(obj.docstring.value))]
