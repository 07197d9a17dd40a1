"""A stored run keeps its prompts, also one whose `prompt_template` had only the task's own fields filled in."""

from pathlib import Path

from ..data.templates import names_in
from ..runs import run_folder
from .settings import Recipe


def settle_fill_columns(recipe: Recipe, run: Path | None) -> None:
    """Decide `fill_columns` where the recipe leaves it open. `run` is the folder that is resumed or evaluated.

    A run's recipe.yaml says `fill_columns: true` if other columns could be filled in. Without that key, none were.
    """
    task = recipe.task
    if task.fill_columns is not None or not names_in(task.prompt_template) - set(task.definition.prompt_fields):
        return
    stored = run_folder.read_recipe(run, with_secrets=True) if run else {}
    has_its_template = stored.get("prompt_template") == task.prompt_template
    if has_its_template and stored.get("fill_columns") is None:
        task.fill_columns = False
    else:
        task.fill_columns = recipe.values["fill_columns"] = stored["fill_columns"] if has_its_template else True
