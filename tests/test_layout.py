"""What import-linter cannot see of docs/architecture.md."""

import ast
from pathlib import Path

import vlnorm_trl

SOURCE = Path(vlnorm_trl.__file__).parent


def test_few_files_touch_a_trainers_private_names():
    def reaches_in(node):
        if isinstance(node, ast.ClassDef):
            return any("Trainer" in ast.unparse(base) and "Callback" not in ast.unparse(base) for base in node.bases)
        is_private = isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.startswith("__")
        return is_private and ast.unparse(node.value).lower().endswith("trainer")

    files = [path for path in SOURCE.rglob("*.py") if any(map(reaches_in, ast.walk(ast.parse(path.read_text()))))]
    names = {str(path.relative_to(SOURCE)) for path in files}
    base_classes = [
        "base",
        "checkpointing",
        "completion_logs",
        "graceful_stop",
        "gradient_guard",
        "prompt_loading",
        "publishing",
    ]
    internals = ["cards", "run_patches", "state", "swaps"]
    allowed = {
        "trainer.py",
        *(f"trainer_parts/{path.name}" for path in SOURCE.glob("trainer_parts/*.py")),
        *(f"runs/{n}.py" for n in base_classes),
        *(f"trl_internals/{n}.py" for n in internals),
    }
    assert names <= allowed
    assert "trl_internals/state.py" in names
