"""docs/architecture.md must list every part, and every patch of TRL, transformers and vLLM."""

import ast
import re
from pathlib import Path

import vlnorm_trl
from vlnorm_trl.parts import Parts

SOURCE = Path(vlnorm_trl.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
PATCHERS = {"shadowed", "next_call", "patch_method", "assign", "addFilter", "register"}


def patches(function):
    """Whether it calls a patching helper, or sets an attribute or a log filter on something that it was handed."""
    for node in ast.walk(function):
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in PATCHERS:
            return True
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            return True
    return False


def test_patches_are_made_only_in_trl_internals_or_where_the_page_says():
    importers = [path for path in SOURCE.rglob("*.py") if "patching import" in path.read_text("utf-8")]
    patch_other_libraries = re.findall(r"^- `([\w/]+\.py)`", PAGE, re.M)
    importers = [path for path in importers if path.relative_to(SOURCE).as_posix() not in patch_other_libraries]
    assert {path.parent.name for path in importers} == {"trl_internals"}


def test_the_table_of_patches_is_complete_and_has_nothing_else():
    made = {
        (path.name, function.name)
        for path in SOURCE.glob("trl_internals/*.py")
        for function in ast.parse(path.read_text("utf-8")).body
        if isinstance(function, ast.FunctionDef) and path.name != "patching.py" and patches(function)
    }
    cells = re.findall(r"\| `(\w+\.py)`: (.*) \|$", PAGE, re.M)
    listed = {(file, name) for file, names in cells for name in re.findall(r"`(\w+)`", names)}
    assert listed == made


def test_the_table_of_parts_has_every_part():
    listed = re.findall(r"^\| `(\w+)` \| `[\w/]+\.py` \|", PAGE, re.M)
    assert {*listed, "find_override", "step_plan"} == set(Parts.__annotations__)


def test_the_files_that_the_page_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", PAGE)
    assert named
    assert [name for name in named if not (SOURCE / name).exists()] == []
