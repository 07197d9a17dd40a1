"""A real chat model with set weights that calls a tool, and a recipe for it."""

import json
import math
from pathlib import Path

import torch
import trl
import yaml
from transformers import AutoTokenizer, Qwen2Config, Qwen2ForCausalLM

from vlnorm_trl.shipped import model_path

USERS_CODE = '''
def lookup(key: str) -> str:
    """Look a key up.

    Args:
        key: The key.
    """
    return "Z" * 40


class Desk:
    def reset(self, **row):
        self._was_asked = False

    def lookup(self, key: str) -> str:
        """Look a key up.

        Args:
            key: The key.
        """
        self._was_asked = True
        return "found"

    def get_reward(self):
        return float(self._was_asked)


def tidy(completions, **_):
    return [1.0] * len(completions)
'''


def save_tool_model(folder):
    """In each turn it calls `lookup` half of the time, and otherwise boxes 7 or 8."""
    words = AutoTokenizer.from_pretrained(model_path("starter"))
    call, end, seven, eight = '{"name":"lookup","arguments":{"key":"a"}}', "<|im_end|>", "\\boxed{7}", "\\boxed{8}"
    words.add_special_tokens({"additional_special_tokens": ["<|im_start|>"], "eos_token": end})
    words.add_tokens(["<tool_call>", call, "</tool_call>", seven, eight])
    words.chat_template = (Path(trl.__file__).parent / "chat_templates/qwen2_5.jinja").read_text()
    follows = {
        "\n": {"<tool_call>": 0.5, seven: 0.25, eight: 0.25},
        "<tool_call>": {call: 1},
        call: {"</tool_call>": 1},
    }
    follows |= {token: {end: 1} for token in ("</tool_call>", seven, eight)}
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_attention_heads": 2, "num_key_value_heads": 2}
    tokens = {"eos_token_id": words.eos_token_id, "pad_token_id": words.pad_token_id, "bos_token_id": None}
    torch.manual_seed(0)
    model = Qwen2ForCausalLM(
        Qwen2Config(vocab_size=len(words), num_hidden_layers=1, tie_word_embeddings=False, **sizes, **tokens)
    )
    with torch.no_grad():
        model.lm_head.weight.zero_()
        for place, (token, chances) in enumerate(follows.items()):
            model.model.embed_tokens.weight[words.encode(token)[0]] = 8 * torch.eye(64)[place]
            for following, chance in chances.items():
                model.lm_head.weight[words.encode(following)[0], place] = (20 + math.log(chance)) / 8
    model.save_pretrained(folder)
    words.save_pretrained(folder)
    return str(folder)


def write_tool_recipe(**keys):
    """Writes recipe.yaml, its data and desk.py into the current folder."""
    rows = [{"question": f"What is {n} plus {7 - n}?", "answer": "7"} for n in range(4)]
    Path("sums.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    Path("desk.py").write_text(USERS_CODE)
    recipe = {"model_name_or_path": save_tool_model("tool-chat"), "task": "math", "chat_prompts": True}
    recipe |= {"dataset_name": "sums.jsonl", "eval_datasets": "sums.jsonl", "eval_strategy": "no"}
    recipe |= {"num_generations": 4, "num_generations_eval": 4, "per_device_train_batch_size": 16}
    Path("recipe.yaml").write_text(yaml.safe_dump(recipe | {"max_completion_length": 300, "max_steps": 1} | keys))
    return "recipe.yaml"
