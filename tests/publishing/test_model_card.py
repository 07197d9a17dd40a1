import re
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from datasets import Dataset
from harness import make_trainer, questions
from huggingface_hub import ModelCard
from peft import LoraConfig, PromptTuningConfig
from PIL import Image
from projects import CHAT, log, project, run_card_example, write_rows

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.publishing import curves
from vlnorm_trl.publishing.card_datasets import DatasetName, evaluation_dataset, training_datasets
from vlnorm_trl.publishing.card_example import Example
from vlnorm_trl.publishing.public_names import hub_model_id, without_local_paths

TOKEN = "hf_not_a_real_token"
PROBE = torch.tensor([[20, 10, 21, 28]])


def read_card(folder, tmp_path):
    """Every card must pass these checks."""
    text = Path(folder, "README.md").read_text()
    assert str(tmp_path.parent) not in text and str(Path(__file__).parents[2]) not in text
    assert "None" not in text
    for picture in re.findall(r"!\[.*?\]\((.*?)\)", text):
        assert Image.open(Path(folder, picture)).width > 400
    return ModelCard(text)


def scores(card):
    return {(result.dataset_name, result.metric_name): result.metric_value for result in card.data.eval_results or ()}


def logits(model):
    with torch.no_grad():
        return model.eval()(input_ids=PROBE).logits


def test_a_recipes_card(vlnorm, tmp_path):
    rows = [{"prompt": f"{n}+{n + 1}="} for n in range(16)]
    write_rows(rows[:3], "data/held.jsonl")
    sets = {"first": str(tmp_path / "data/held.jsonl"), "a|b": {"path": "data/held.jsonl", "split": "test[:2]"}}
    recipe = project(rows=rows, eval_strategy="steps", eval_datasets=sets, env={"DATA_HOME": str(tmp_path)})
    code, out, _ = vlnorm("train", *recipe, "--output_dir", tmp_path / "run")
    assert (code, f"The curves are in {tmp_path}/run/curves.png." in out) == (0, True)

    card = read_card("run", tmp_path)
    assert scores(card) == {
        **{("first (3 questions)", "Avg@4"): 0.5, ("first (3 questions)", "Pass@4"): 1.0},
        **{("a|b (2 questions)", "Avg@4"): 0.5, ("a|b (2 questions)", "Pass@4"): 1.0},
    }
    assert (card.data.base_model, card.data.datasets, card.data.library_name) == (None, None, "transformers")
    assert all(words in card.text for words in ("the small starter model", "on `rows.jsonl`", "](curves.png)"))
    assert run_card_example("run")["prompt"] == "0+1="
    printed = yaml.safe_load(re.search(r"```yaml\n(.*?)```", card.text, re.S)[1])
    assert (printed["dataset_name"], printed["eval_datasets"]["first"]) == ("rows.jsonl", "held.jsonl")


def test_a_chat_adapter_through_a_resume_a_merge_and_an_upload(vlnorm, tiny, tmp_path, hub, monkeypatch):
    base = shutil.copytree(tiny, tmp_path / "chat-base")
    (base / "chat_template.jinja").write_text(CHAT)
    rows = [{"prompt": [{"role": "user", "content": f"{n}+1?"}]} for n in range(16)]
    write_rows(rows, "more/later.jsonl")
    recipe = project(rows=rows, model_name_or_path=str(base), use_peft=True, save_steps=1, eval_strategy="steps")
    assert vlnorm("train", *recipe, "--max_steps", 1)[0] == 0
    later = ("--dataset_name", tmp_path / "more/later.jsonl")
    assert "vlnorm merge run" in vlnorm("train", *recipe, *later, "--resume_from_checkpoint", "true")[1]

    card = read_card("run", tmp_path)
    assert "This is an adapter for the local model `chat-base`" in card.text
    assert "dataset_name from rows.jsonl to later.jsonl" in card.text
    assert re.findall(r"^\| (\d) \| 0\.500", card.text, re.M) == ["0", "1", "2"]
    assert card.data.library_name == "peft"
    assert "weights of optimizer step 1" in read_card("run/checkpoint-1", tmp_path).text
    adapter = run_card_example("run")
    assert adapter["tokenizer"].decode(adapter["inputs"]["input_ids"][0]).startswith("[user] ")

    assert vlnorm("merge", "run")[0] == 0
    merged = read_card("run-merged", tmp_path)
    assert (merged.data.library_name, scores(merged)) == ("transformers", scores(card))
    assert "# run-merged\n\nThis is an adapter merged into" in merged.text and "peft` to be" not in merged.text

    assert vlnorm("push", "run-merged", "mine")[0] == 2  # there is no token yet
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    assert vlnorm("push", "run-merged", "mine")[0] == vlnorm("push", "run", "user/adapter")[0] == 0
    assert not [name for name in hub.repos["user/adapter"] if name.startswith(("checkpoint", "_"))]
    assert "curves.png" in hub.repos["user/mine"]
    for repo in ("user/mine", "user/adapter"):
        from_hub = run_card_example(".", hub.repos[repo]["README.md"].decode())
        assert from_hub["model_id"] == repo
        torch.testing.assert_close(logits(from_hub["model"]), logits(adapter["model"]), atol=1e-4, rtol=1e-4)


def test_the_closing_message_calls_a_lone_evaluation_neither_before_nor_after(vlnorm):
    out = vlnorm("train", *project(max_steps=1, eval_strategy="steps", eval_on_start=False))[1]
    assert re.search(r"eval_avg@4 +0\.500 *$", out, re.M) and "before (" not in out


def test_a_merged_model_gets_a_card_when_the_adapter_has_none_of_ours(vlnorm, tmp_path):
    vlnorm("train", *project(use_peft=True, max_steps=1))
    Path("run/README.md").write_text(f"---\nbase_model: {tmp_path}\n---\nA fine-tuned version of None")
    assert vlnorm("merge", "run")[0] == 0
    assert "merged into the small starter model" in read_card("run-merged", tmp_path).text


def test_push_refuses_a_folder_without_a_model_and_reports_a_failed_upload(vlnorm, tiny, hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    code, _, error = vlnorm("push", ".", "user/model")
    assert (code, "holds no model" in error, hub.repos) == (2, True, {})
    hub.refuses_commits = True
    code, _, error = vlnorm("push", tiny, "user/model")
    assert (code, "The upload failed" in error) == (1, True)


def test_push_publishes_no_secret_and_nothing_that_was_meant_to_be_private(vlnorm, tiny, tmp_path, hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    hub.repos["user/public"] = {}
    code, _, error = vlnorm("push", tiny, "user/public", "--private")
    assert (code, "is public" in error) == (2, True)

    old_run = shutil.copytree(tiny, tmp_path / "old-run")
    (old_run / "recipe.yaml").write_text("reward_funcs: [{path: mine.judge, args: {api_key: abc123}}]")
    code, _, error = vlnorm("push", old_run, "user/public")
    assert (code, "a secret" in error, "abc123" in error) == (2, True, False)
    assert hub.repos == {"user/public": {}}


def test_a_script_with_a_base_model_from_the_hub(tiny, tmp_path, hub):
    hub.repos["maker/base"] = {file.name: file.read_bytes() for file in Path(tiny).iterdir()}
    extras = {"peft_config": LoraConfig(r=2, task_type="CAUSAL_LM"), "eval_dataset": questions(3)}
    trainer = make_trainer("maker/base", tmp_path, extras=extras, hub_model_id="user/tuned", hub_token=TOKEN)
    trainer.train()
    solved = trainer.evaluate()["eval_avg@4"]
    trainer.push_to_hub(dataset_name="maker/sums", tags=["math"])

    card = read_card(tmp_path, tmp_path)
    assert hub.repos["user/tuned"]["README.md"].decode() == (tmp_path / "README.md").read_text()
    assert (card.data.base_model, card.data.datasets, "math" in card.data.tags) == ("maker/base", ["maker/sums"], True)
    assert scores(card)["evaluation set (3 questions)", "Avg@4"] == pytest.approx(solved, abs=1e-4)
    torch.testing.assert_close(logits(run_card_example(tmp_path)["model"]), logits(trainer.model))


def test_a_script_that_only_saves_its_model(tiny, tmp_path):
    class Flat(VLNormGRPOTrainer):
        def response_weights(self, lengths, group_size):
            return torch.full(lengths.shape, 0.01)

    adapter = PromptTuningConfig(num_virtual_tokens=2, task_type="CAUSAL_LM")
    trainer = make_trainer(tiny, tmp_path / "run", trainer_class=Flat, extras={"peft_config": adapter})
    trainer.train()
    trainer.save_model(tmp_path / "final")
    card = read_card(tmp_path / "final", tmp_path)
    assert (card.data.eval_results, "## Scores" in card.text, "](curves.png)" in card.text) == (None, False, True)
    assert "custom, from Flat.response_weights" in card.text and "2509.07558" not in card.text
    run_card_example(tmp_path / "final")

    (tmp_path / "final/README.md").write_text("My own words")
    trainer.save_model(tmp_path / "final")
    assert (tmp_path / "final/README.md").read_text() == "My own words"


def test_the_scores_in_the_metadata_are_those_of_the_saved_weights(tiny, tmp_path):
    def best_at_step_one(completions, trainer_state, **_):
        return [float(trainer_state.global_step == 1)] * len(completions)

    every_step = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "avg@4"}
    extras = {"eval_dataset": questions(3), "reward_funcs": best_at_step_one}
    trainer = make_trainer(tiny, tmp_path, max_steps=2, extras=extras, **every_step, **best)
    trainer.train()
    trainer.save_model()
    card = read_card(tmp_path, tmp_path)
    assert (scores(card)["evaluation set (3 questions)", "Avg@4"], "optimizer step 1." in card.text) == (1, True)

    trainer = make_trainer(tiny, tmp_path / "unscored", extras=extras, eval_on_start=True)
    trainer.train()
    trainer.save_model()
    card = read_card(tmp_path / "unscored", tmp_path)
    assert (card.data.eval_results, "step 1 have not been evaluated" in card.text) == (None, True)


def test_a_streamed_data_set_gives_the_example_its_prompt(tiny, tmp_path):
    stream = Dataset.from_dict({"prompt": ["7", "8", "9"]}).to_iterable_dataset()
    make_trainer(tiny, tmp_path, extras={"train_dataset": stream}).create_model_card()
    assert 'prompt = "7"' in read_card(tmp_path, tmp_path).text


@pytest.mark.parametrize("failing", ["curves.draw", "publisher.build_card"])
def test_a_failure_to_draw_or_describe_loses_nothing(vlnorm, small_run, tmp_path, monkeypatch, caplog, failing):
    monkeypatch.setattr(f"vlnorm_trl.publishing.{failing}", lambda *args: 1 / 0)
    code, out, _ = vlnorm("train", *small_run, "--output_dir", "run")
    assert (code, "ZeroDivisionError" in caplog.text, log()[-1]["step"]) == (0, True, 2)
    assert all(Path("run", name).exists() for name in ("model.safetensors", "trainer_state.json", "checkpoint-2"))
    if failing == "curves.draw":
        assert "curves.png" not in out + read_card("run", tmp_path).text


def test_the_curves_hold_what_was_logged(tmp_path):
    history = [
        {"step": 0, "eval_avg@8": 0.2, "eval_a_avg@8": 0.1, "eval_$^_avg@8": 0.3, "eval_completions/mean_length": 9},
        {"step": 1, "reward": 0.5, "dynamic_sampling/reward_before_filter": 0.25, "completions/mean_length": 10},
        {"step": 2, "reward": 0.4, "entropy": float("nan")},
    ]
    history[0] |= {"eval_a_questions": 4, "eval_$^_questions": 4, "eval_questions": 8}
    history[0] |= {"eval_a_runtime": 1, "eval_$^_runtime": 1}
    panels = curves.panels_of(history)
    assert panels == {
        "Reward on training prompts": {"training": [(1, 0.25), (2, 0.4)]},
        "Avg@8 on evaluation questions": {"a": [(0, 0.1)], "$^": [(0, 0.3)]},
        "Response length, in tokens": {"training": [(1, 10)], "evaluation": [(0, 9)]},
    }
    curves.draw(panels, tmp_path / "curves.png")
    assert [file.name for file in tmp_path.iterdir()] == ["curves.png"]
    assert curves.panels_of([]) == {}


@pytest.mark.parametrize("prompt", ['"""); import os #', "```\n# Title\n```", "a\\b\n\u2028\x00 é 😀 \ud800", "6 /2/3"])
def test_a_prompt_stays_data_in_the_example(prompt):
    script = Example(prompt).script()
    variables = {}
    exec(next(line for line in script.split("\n") if line.startswith("prompt = ")).encode(), variables)
    assert (variables["prompt"], "```" in script) == (prompt, False)


def test_local_paths_are_shortened_and_hub_ids_are_kept(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models/base").mkdir(parents=True)
    cached = "/cache/hub/models--Qwen--Qwen2.5-0.5B/snapshots/abc123"
    shortened = {
        "/gone/me/train.csv": "train.csv",
        "~/my data/train.csv": "train.csv",
        "../models/base/": "base",
        "models/base": "base",
        "models/*.parquet": "*.parquet",
        "gone/train.jsonl": "train.jsonl",
        r"C:\Users\me\train.csv": "train.csv",
        f"python {tmp_path}/judge.py --fast": "python judge.py --fast",
        f"file://{tmp_path}/a": "file://a",
        cached: "Qwen/Qwen2.5-0.5B",
    }
    kept = ["openai/gsm8k", "hf://datasets/a/b/c.parquet", "https://a.org/b/c", "Use +, -, *, / and </think>", "/think"]
    assert without_local_paths({"key": [*shortened, *kept, 3]}) == {"key": [*shortened.values(), *kept, 3]}
    assert [hub_model_id(name) for name in ("gpt2", "models/base", "models", "")] == ["gpt2", None, None, None]


def test_the_data_sets_that_a_recipe_names():
    gsm8k = {"dataset_name": "openai/gsm8k", "dataset_config": "main"}
    assert training_datasets(gsm8k) == [DatasetName("openai/gsm8k", "openai/gsm8k")]
    assert evaluation_dataset(gsm8k, None) == DatasetName("openai/gsm8k", "openai/gsm8k", "main")
    assert evaluation_dataset(gsm8k | {"eval_datasets": "a/test"}, None).hub_id == "a/test"
    mixture = {"datasets": [{"path": "a/b"}, {"path": "hf://datasets/c/d/e.json"}, {"path": "generated:3"}]}
    assert [dataset.hub_id for dataset in training_datasets(mixture)] == ["a/b", "c/d", None]
    assert (training_datasets({}), evaluation_dataset({}, None), evaluation_dataset(mixture, None)) == ([], None, None)
