"""Rows whose prompt an environment writes."""

from pathlib import Path

import pytest
import transformers
import trl
from projects import project, seen

DESK = """
class Desk:
    def reset(self, {parameters}):
        return f"Task {{seed}}."
"""


@pytest.fixture
def chat_model(tiny, tmp_path):
    tokenizer = transformers.AutoTokenizer.from_pretrained(tiny)
    tokenizer.chat_template = (Path(trl.__file__).parent / "chat_templates/qwen2_5.jinja").read_text()
    tokenizer.save_pretrained(tmp_path / "chat")
    transformers.AutoModelForCausalLM.from_pretrained(tiny).save_pretrained(tmp_path / "chat")
    return str(tmp_path / "chat")


@pytest.mark.parametrize(
    ("parameters", "first_row", "options"),
    [
        ("seed", {}, {}),
        ("seed, prompt", {}, {"system_prompt": "Be brief."}),
        ("seed, prompt", {"prompt": [{"role": "user", "content": "Hello. "}]}, {}),
    ],
    ids=["no prompts", "a system prompt", "some prompts"],
)
def test_rows_need_no_prompt(vlnorm, chat_model, parameters, first_row, options):
    module = f"desk_{len(parameters)}"
    Path(f"{module}.py").write_text(DESK.format(parameters=parameters))
    rows = [{"seed": 0, **first_row}, *({"seed": seed} for seed in range(1, 10))]
    options = {"eval_strategy": "steps", "max_steps": 1, "per_device_train_batch_size": 36, **options}
    recipe = project(rows=rows, model_name_or_path=chat_model, environment_factory=f"{module}.Desk", **options)
    status, _, error = vlnorm("train", *recipe)
    assert status == 0, error
    held_out, trained, _ = seen()
    assert sorted({*trained["seed"]}) == sorted({*range(10)} - {*held_out["seed"]}) != [*range(10)]
    assert all(
        p[-1]["content"].endswith(f"Task {n}.") for p, n in zip(trained["prompts"], trained["seed"], strict=True)
    )
    assert trained["prompts"][0][0]["role"] == ("system" if "system_prompt" in options else "user")
    assert vlnorm("eval", "--model", "run")[0] == 0
    assert seen()[0]["seed"] == held_out["seed"]
