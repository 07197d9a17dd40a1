import dataclasses
import re
from pathlib import Path

import pytest
from harness import make_trainer, questions
from trl import GRPOConfig

from vlnorm_trl import VLNormGRPOConfig
from vlnorm_trl.recipe.task_settings import TaskArguments

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {page: blocks for page, text in PAGES.items() if (blocks := re.findall(r"```python\n(.*?)```", text, re.S))}


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    """A page's examples share their names. `print(...)  # text` must print that text."""
    monkeypatch.chdir(tmp_path)
    printed = []
    code = "\n".join(EXAMPLES[page])
    exec(compile(code, str(page), "exec"), {"__name__": "example", "print": lambda value: printed.append(str(value))})
    assert printed
    assert printed == re.findall(r"^print\(.*\)  # (.*)$", code, re.M)


def test_links_lead_to_files():
    links = [page.parent / link for page, text in PAGES.items() for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    assert [link for link in links if not link.exists()] == []
    assert {page for page in PAGES if page.name != "README.md"} <= set(links)


def test_every_option_of_ours_is_explained():
    ours = {field.name for schema in (VLNormGRPOConfig, TaskArguments) for field in dataclasses.fields(schema)}
    ours -= {field.name for field in dataclasses.fields(GRPOConfig)}
    assert [name for name in ours if f"`{name}`" not in PAGES[ROOT / "docs/options.md"]] == []


def test_every_logged_metric_is_explained(tiny, tmp_path):
    evaluation = {"eval_strategy": "steps", "eval_steps": 1, "extras": {"eval_dataset": questions(2)}}
    trainer = make_trainer(tiny, tmp_path, dynamic_sampling=True, beta=0.1, **evaluation)
    trainer.train()
    keys = {key.removeprefix("eval_") for entry in trainer.state.log_history for key in entry}
    names = {re.sub(r"@\d+", "@k", key).replace("first_token", "NAME") for key in keys}
    assert sorted(name for name in names if f"{name}`" not in PAGES[ROOT / "docs/metrics.md"]) == []
