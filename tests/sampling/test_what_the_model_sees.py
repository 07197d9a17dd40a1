"""The model's prompt, and the text that the rewards get, are what the user meant."""

import pytest
import torch
from harness import END, load
from scripts_model import tokenizer, trainer_for
from tokenizers.processors import TemplateProcessing

from vlnorm_rewards import math_reward

CHAT = (
    "{% for m in messages %}[{{ m.role }}] {{ m.content }}{{ eos_token }}{% endfor %}"
    "{% if add_generation_prompt %}[assistant] {% endif %}"
)
QUESTION = [{"role": "user", "content": "1+1?"}]
BEGUN = [*QUESTION, {"role": "assistant", "content": "Let me see.<think>"}]


def rollouts(tiny, folder, words, prompts, response, reward=math_reward):
    """One for each prompt, from a model that always writes `response`."""
    model, ids = load(tiny), [*words(response, add_special_tokens=False)["input_ids"], END]
    model.resize_token_embeddings(len(words), mean_resizing=False)
    model.generate = lambda input_ids, **_: torch.cat([input_ids, torch.tensor([ids] * len(input_ids))], 1)
    trainer = trainer_for(
        model, folder, extras={"processing_class": words, "reward_funcs": reward, "rollout_func": None}
    )
    return trainer.sample_and_score([{"prompt": prompt, "answer": "2"} for prompt in prompts for _ in range(4)])[::4]


@pytest.mark.parametrize("tags", [[], ["<think>", "</think>", "<answer>", "</answer>"], ["<think>"]], ids=str)
@pytest.mark.parametrize(
    ("prompt", "response", "deserved"),
    [
        ("1+1?", "<think>easy</think><answer>2</answer>", 1),
        (QUESTION, "<answer>2</answer>", 1),
        ("1+1?<think>", r"easy</think>\boxed{2}", 1),
        ("1+1?", r"<think>perhaps \boxed{2}, but", 0),
    ],
)
def test_special_tags_are_scored_like_plain_ones(tiny, tmp_path, tags, prompt, response, deserved):
    words = tokenizer(CHAT)
    words.add_special_tokens({"additional_special_tokens": tags})
    assert rollouts(tiny, tmp_path, words, [prompt], response)[0].rewards == [deserved]


def test_a_users_own_tags_stay_and_other_special_tokens_go(tiny, tmp_path):
    words, seen = tokenizer(), []
    words.add_special_tokens({"bos_token": "<s>", "additional_special_tokens": ["<plan>", "</plan>", "<|x|>", "<img>"]})

    def reward(completions, **kwargs):
        seen.extend(completions)
        return [0.0] * len(completions)

    rollouts(tiny, tmp_path, words, ["1+1?"], "<s><plan>a<|x|><img></plan>b", reward)
    assert seen[0] == "<plan>a</plan>b"


def test_a_rendered_prompt_has_one_start_token(tiny, tmp_path):
    words = tokenizer("{{ bos_token }}" + CHAT)
    words.add_special_tokens({"bos_token": "<s>"})
    words.backend_tokenizer.post_processor = TemplateProcessing("<s> $A", special_tokens=[("<s>", words.bos_token_id)])
    rendered = words.apply_chat_template(QUESTION, tokenize=False, add_generation_prompt=True)
    (of_messages,) = rollouts(tiny, tmp_path, words, [QUESTION], "2")
    of_text, of_plain = rollouts(tiny, tmp_path, words, [rendered, "1+1?"], "2")
    assert of_text.generated.prompt_ids == of_messages.generated.prompt_ids
    assert words.decode(of_plain.generated.prompt_ids) == "<s>1+1?"


@pytest.mark.parametrize("prompts", [[BEGUN], [QUESTION, BEGUN]])
@pytest.mark.parametrize(("response", "deserved"), [(r"</think>\boxed{2}", 1), (r"\boxed{2}", 0)])
def test_the_model_goes_on_inside_the_assistants_last_message(tiny, tmp_path, prompts, response, deserved):
    words = tokenizer(CHAT)
    *others, begun = rollouts(tiny, tmp_path, words, prompts, response)
    start = f"[user] 1+1?{words.eos_token}[assistant] "
    assert (words.decode(begun.generated.prompt_ids), begun.rewards) == (start + "Let me see.<think>", [deserved])
    assert [words.decode(other.generated.prompt_ids) for other in others] == [start] * len(others)
