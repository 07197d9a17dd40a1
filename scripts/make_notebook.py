"""Write examples/tutorial.ipynb from docs/tutorial.md, so that the two cannot differ.

Usage: python scripts/make_notebook.py

Blocks in `sh` become `%vlnorm` or shell lines, and blocks in `py` become Python cells. A block whose first line is a
comment with a file's name, such as `# my_run.yaml`, becomes a cell that writes that file. The `pip install` line
becomes code that finds the package wherever the notebook was opened. Everything else stays Markdown.
"""

import json
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
TUTORIAL, NOTEBOOK = ROOT / "docs/tutorial.md", ROOT / "examples/tutorial.ipynb"
_RUNNABLE_BLOCK = re.compile(r"^```(sh|py|yaml)\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_METADATA = {
    "accelerator": "GPU",  # asks a hosted notebook for one
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
_INSTALL = """\
import os
import sysconfig
from importlib.util import find_spec
from pathlib import Path

repository_url = ""  # needed only outside a clone

folders = [Path.cwd(), *Path.cwd().parents, Path("vlnorm-trl").absolute()]
clones = [folder for folder in folders if (folder / "vlnorm_trl").is_dir() and (folder / "pyproject.toml").is_file()]
if repository_url:
    package = '"git+' + repository_url.removeprefix("git+") + '"'
elif find_spec("vlnorm_rewards"):  # it is installed already
    package = ""
elif clones:
    package = f'"{clones[0]}"'
else:
    raise RuntimeError("Where is vlnorm-trl? Put its repository's URL into `repository_url` above, and run again.")

%pip install --quiet {package} trackio
os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]  # for `!trackio`
%load_ext vlnorm_trl.notebook"""


def notebook_of(markdown: str) -> dict[str, Any]:
    cells, position = [], 0
    for block in _RUNNABLE_BLOCK.finditer(markdown):
        cells += [_markdown_cell(markdown[position : block.start()]), _code_cell(*block.groups())]
        position = block.end()
    cells.append(_markdown_cell(markdown[position:]))
    numbered = [{"id": f"cell-{number}", **cell} for number, cell in enumerate(cells) if cell["source"]]
    return {"cells": numbered, "metadata": _METADATA, "nbformat": 4, "nbformat_minor": 5}


def _markdown_cell(text: str) -> dict[str, Any]:
    text = re.sub(r"\]\((?!http|#)", "](../docs/", text.strip())  # the notebook lies in another folder
    return {"cell_type": "markdown", "metadata": {}, "source": text.splitlines(keepends=True)}


def _code_cell(language: str, code: str) -> dict[str, Any]:
    if file := re.match(r"# (\w+\.(?:py|yaml))\n", code):
        code = f"%%writefile {file[1]}\n{code[file.end() :]}"
    elif language == "sh":
        code = "\n".join(map(_in_a_notebook, code.splitlines()))
    elif language == "yaml":
        raise ValueError(f"This block needs a first line that names its file:\n{code}")
    source = code.splitlines(keepends=True)
    return {"cell_type": "code", "execution_count": None, "metadata": {}, "outputs": [], "source": source}


def _in_a_notebook(command: str) -> str:
    if command.startswith("pip install "):
        return _INSTALL
    return f"%{command}" if command.startswith("vlnorm ") else f"!{command}"


if __name__ == "__main__":
    notebook = notebook_of(TUTORIAL.read_text(encoding="utf-8"))
    NOTEBOOK.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
