"""What the strict build of the site does not check, and the other files for contributors."""

import re
import runpy
import textwrap
import tomllib
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    headings = re.findall(r"^#+ (.*)$", prose, re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_to_headings_work_in_plain_markdown():
    links = [
        (page, page.parent / target if target else page, anchor)
        for page in [*ROOT.glob("*.md"), *DOCS.glob("*.md")]
        for target, anchor in re.findall(r"\]\(((?!http)[^)#]*\.md|)#([^)]+)\)", page.read_text("utf-8"))
    ]
    assert links
    assert [(page.name, target.name, anchor) for page, target, anchor in links if anchor not in anchors(target)] == []


def test_the_navigation_has_every_page():
    _home, *sections = tomllib.loads((ROOT / "zensical.toml").read_text("utf-8"))["project"]["nav"]
    entries = [entry for section in sections for of_section in section.values() for entry in of_section]
    listed = [file for entry in entries for file in entry.values()]
    assert sorted(["index.md", *listed]) == sorted(page.name for page in DOCS.glob("*.md"))


def test_a_docstring_in_hugging_faces_style_becomes_markdown():
    to_markdown = runpy.run_path(str(ROOT / "scripts/hf_docstrings.py"))["to_markdown"]
    docstring = """\
        Like [`~trl.GRPOConfig`]. See docs/method.md.

        Args:
            sizes (`dict[str, int]` of shape `(N,)`, *optional*, defaults to `{"a": 1}`):
                The sizes (in tokens): one
                for each name.
            **kwargs:
                Ignored.

        Returns:
            `int`: The sum.

        Example:

        ```python
        >>> open("docs/method.md")
        ```"""
    markdown = """\
        Like `trl.GRPOConfig`. See [method.md](method.md).

        **Arguments**

        - **`sizes`** (`dict[str, int]` of shape `(N,)`, *optional*, defaults to `{"a": 1}`)<br>
            The sizes (in tokens): one
            for each name.

        - **`**kwargs`**<br>
            Ignored.

        **Returns**

        `int`: The sum.

        **Example**

        ```pycon
        >>> open("docs/method.md")
        ```
        """
    assert to_markdown(textwrap.dedent(docstring)) == textwrap.dedent(markdown)


def test_the_workflow_runs_the_targets_of_ci():
    workflow = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text("utf-8"))
    targets = re.findall(r"^make (\S+)$", (ROOT / ".ci/run").read_text("utf-8"), re.M)
    assert workflow["jobs"]["make"]["strategy"]["matrix"]["target"] == targets
