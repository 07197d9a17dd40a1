"""The YAML files and the data that people already have."""

import json
from pathlib import Path

import datasets
import pytest
import torch
import transformers
from harness import END
from PIL import Image
from projects import CHAT, log, project, run_card_example, seen, write_rows

from vlnorm_trl.recipe.settings import recipe_values
from vlnorm_trl.shipped import model_path

COLUMNS = {
    "mixed": [7, [1, 2], "seven", {"low": 1}, "7", 0.1 + 0.2, True, None],
    "numbers": [1, 2.5] * 4,
    "long": [10**30, 1] * 4,
    "keys": [{"a": 1}, {"b": [1, "x"]}] * 4,
    "unlike_keys": [{"a": 1}, {"b": 2}] * 4,
}


def test_values_reach_a_reward_as_they_were_written(vlnorm):
    rows = [{"prompt": f"q{n}", **{name: values[n] for name, values in COLUMNS.items()}} for n in range(8)]
    chat = {"chat_prompts": True, "chat_template": CHAT, "system_prompt": "Be brief."}
    assert vlnorm("train", *project(rows=rows, per_device_train_batch_size=32, shuffle_dataset=False, **chat))[0] == 0
    columns = seen()[0]
    assert json.dumps({name: columns[name][::4] for name in COLUMNS}) == json.dumps(COLUMNS)


@pytest.mark.parametrize(("preamble", "sizes"), [(True, {4}), (False, {4, 50})])
def test_prompts_are_measured_as_they_are_sent(vlnorm, preamble, sizes):
    rows = [
        {"prompt": [{"role": "user", "content": f"{n}" + "x" * size}], "size": size}
        for n in range(4)
        for size in (4, 50)
    ]
    template = "{% if preamble %}" + "p" * 60 + "{% endif %}" + CHAT
    options = {"chat_template": template, "chat_template_kwargs": {"preamble": preamble}, "max_prompt_length": 100}
    assert vlnorm("train", *project(rows=rows, max_steps=4, **options))[0] == 0
    assert {size for columns in seen() for size in columns["size"]} == sizes


@pytest.mark.parametrize("streaming", [False, True])
def test_a_mixture_holds_out_the_same_rows_in_training_and_in_eval(vlnorm, streaming):
    for name in ("sums", "more"):
        write_rows([{"prompt": f"{name}{n}"} for n in range(10)], f"{name}/train.jsonl")
    mixture = {"datasets": [{"path": "sums"}, {"path": "more"}], "streaming": streaming, "ignore_bias_buffers": False}
    mixture |= {} if streaming else {"test_split_size": 0.25}
    recipe = project(without=["dataset_name"], eval_strategy="steps", eval_on_start=False, max_steps=7, **mixture)
    assert vlnorm("train", *recipe)[0] == 0
    *trained, held_out = (set(columns["prompts"]) for columns in seen())
    assert {prompt[:4] for prompts in trained for prompt in prompts} == {"sums", "more"}
    assert vlnorm("eval", "--model", "run")[0] == 0
    assert set(seen()[0]["prompts"]) == held_out
    assert held_out.isdisjoint(set().union(*trained))


def test_a_stream_is_read_only_as_far_as_the_run_needs(vlnorm, monkeypatch):
    def endless():
        yield from ({"prompt": f"q{n}"} for n in range(10**12))

    def load_dataset(name, config, streaming):
        return {"train": datasets.IterableDataset.from_generator(endless)}

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    status, out, _ = vlnorm("train", *project(dataset_name="owner/endless", dataset_streaming=True))
    assert (status, "train: 2,568 rows" in out) == (0, True)


def test_a_reward_model_comes_first_but_does_not_say_what_is_solved(vlnorm, tiny):
    transformers.AutoModelForSequenceClassification.from_pretrained(tiny, num_labels=1).save_pretrained("judge")
    transformers.AutoTokenizer.from_pretrained(tiny).save_pretrained("judge")
    assert (
        vlnorm("train", *project(reward_model_name_or_path="judge", reward_weights=[0.0, 1.0], eval_strategy="steps"))[
            0
        ]
        == 0
    )
    assert (log()[0]["eval_avg@4"], log()[1]["reward"], log()[1]["rewards/judge/std"] > 0) == (0.5, 0.5, True)


def test_open_r1s_keys_are_mapped_and_all_others_named_at_once(vlnorm):
    mapped = {"dataset_prompt_column": "problem", "torch_dtype": "bfloat16", "warmup_ratio": 0.1, "wandb_project": "p"}
    mapped |= {
        "reward_funcs": ["accuracy", "repetition_penalty"],
        "repetition_n_grams": 4,
        "overwrite_output_dir": False,
    }
    values = recipe_values(project(**mapped)[1])
    assert (values["dataset_columns"], values["chat_prompts"], values["dtype"]) == (
        {"prompt": "problem"},
        True,
        "bfloat16",
    )
    assert (values["warmup_steps"], values["env"]) == (0.1, {"WANDB_PROJECT": "p"})
    assert values["reward_funcs"][1]["args"] == {"ngram_size": 4, "max_penalty": -1.0}

    others = {"benchmarks": ["math_500"], "callbacks": ["push_to_hub_revision"], "reward_funcs": ["tag_count"]}
    others |= {"code_language": "python", "learning_rat": 1, "loss_type": "bnpo", "max_steps": "many"}
    status, _, error = vlnorm("train", *project(**others))
    assert (status, [key for key in others if key not in error], error.count("nearest")) == (2, [], 1)


def vision_model(folder):
    template = (
        "{% for m in messages %}{% if m.content is string %}{{ m.content }}{% else %}{% for part in m.content %}"
        "{{ '<image>' if part.type == 'image' else part.text }}{% endfor %}{% endif %}{{ eos_token }}{% endfor %}>"
    )
    words = transformers.AutoTokenizer.from_pretrained(model_path("starter"))
    words.add_special_tokens({"additional_special_tokens": ["<image>"]})
    pixels = transformers.CLIPImageProcessorPil(size={"shortest_edge": 16}, crop_size={"height": 16, "width": 16})
    options = {"patch_size": 4, "vision_feature_select_strategy": "default", "num_additional_image_tokens": 1}
    transformers.LlavaProcessor(pixels, words, chat_template=template, **options).save_pretrained(folder)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    text = transformers.Qwen2Config(vocab_size=len(words), num_key_value_heads=2, eos_token_id=END, **sizes)
    vision = transformers.CLIPVisionConfig(image_size=16, patch_size=4, **sizes)
    config = transformers.LlavaConfig(
        vision_config=vision, text_config=text, image_token_index=words.convert_tokens_to_ids("<image>")
    )
    model = transformers.LlavaForConditionalGeneration(config)
    model.save_pretrained(folder)
    return model


@pytest.mark.parametrize("stored", ["parquet", "paths"])
def test_images_are_trained_and_evaluated_on(vlnorm, stored):
    model, images = vision_model("model"), [Image.new("RGB", (16, 16), (20 * n, 0, 90)) for n in range(10)]
    recipe = project(model_name_or_path="model", eval_strategy="steps", dataset_name=f"data/rows.{stored}")
    Path("data").mkdir()
    if stored == "parquet":
        datasets.Dataset.from_list([{"prompt": "Colour?", "image": one} for one in images]).to_parquet(
            "data/rows.parquet"
        )
    else:
        for number, image in enumerate(images):
            image.save(f"data/{number}.png")
        write_rows([{"prompt": "Colour?", "images": [f"{n}.png"]} for n in range(10)], "data/rows.jsonl")
        recipe = (*recipe, "--dataset_name", "data/rows.jsonl")
    assert "the shortest has 25" in vlnorm("train", *recipe, "--max_prompt_length", 20)[2]  # 16 are the image's
    assert "cannot take images" in vlnorm("train", *recipe, "--model_name_or_path", "starter")[2]
    assert vlnorm("train", *recipe)[0] == vlnorm("eval", "--model", "run")[0] == 0
    before, after = (
        one.model.multi_modal_projector.linear_1.weight for one in (model, type(model).from_pretrained("run"))
    )
    assert not torch.equal(before, after)
    assert "pixel_values" in run_card_example("run")["inputs"]
