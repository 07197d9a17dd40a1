"""A chat template that opens `<think>`, which the verifiers cannot see."""

import pytest
import torch
from datasets import Dataset
from harness import END, logged, make_trainer
from transformers import AutoTokenizer

from vlnorm_rewards import countdown_reward, math_reward

TEMPLATE = "{% for m in messages %}{{ m.content }}{% endfor %}>{% if thinks | default(true) %}<think>\n{% endif %}"
ROW = {"prompt": [{"role": "user", "content": "Q"}], "answer": "3", "nums": [1, 2], "target": 3}


def narrow(prompts, completions, completion_ids, answer, nums, target, trainer_state, log_extra, log_metric):
    return [0.0] * len(completions)


@pytest.mark.parametrize("tags_are_special", [False, True])
@pytest.mark.parametrize(("thinks", "before", "reward"), [(True, "", 0), (True, "so</think>", 1), (False, "", 1)])
def test_unfinished_thinking_earns_nothing(tiny, tmp_path, thinks, before, reward, tags_are_special):
    tokenizer = AutoTokenizer.from_pretrained(tiny)
    tokenizer.chat_template = TEMPLATE
    if tags_are_special:  # so that decoding drops them
        tokenizer.add_special_tokens({"additional_special_tokens": ["<think>", "</think>"]})
    extras = {"rollout_func": None, "processing_class": tokenizer, "train_dataset": Dataset.from_list([ROW] * 3)}
    extras["reward_funcs"] = [math_reward, countdown_reward, narrow]
    trainer = make_trainer(tiny, tmp_path, extras=extras, chat_template_kwargs={"thinks": thinks})
    ids = [*tokenizer(before + "<answer>1+2=3</answer>")["input_ids"], END]
    trainer.model.generate = lambda input_ids, **_: torch.cat([input_ids, torch.tensor([ids] * len(input_ids))], 1)
    trainer.train()
    assert logged(trainer, "rewards/math_reward/mean") == logged(trainer, "rewards/countdown_reward/mean") == [reward]
