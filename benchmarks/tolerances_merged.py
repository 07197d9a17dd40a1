"""The margin of the sampler's check under LoRA with vLLM: `python benchmarks/tolerances_merged.py FILE ADAPTER ...`.

vLLM samples from the adapter merged into bfloat16, and the trainer scores without merging. This gives the surprise gap
that the rounding leaves. Each ADAPTER is a checkpoint of `mawps_360m`. FILE is a `completions.jsonl` from
`vlnorm eval`, of which only the prompts are read.
"""

import copy
import json
import sys
from pathlib import Path
from typing import Any

import torch
from margins import MODEL, Margins
from peft import PeftModel
from transformers import AutoModelForCausalLM, AutoTokenizer

from vlnorm_trl.sampling.surprise import ROUNDING_WITH_MERGED_ADAPTERS

PROMPTS, RESPONSE_TOKENS, TEMPERATURE = 32, 64, 0.7

Ids = list[int]


def sample(model: Any, tokenizer: Any, prompts: list[Ids]) -> list[Ids]:
    torch.manual_seed(0)
    batch = tokenizer.pad({"input_ids": prompts}, padding_side="left", return_tensors="pt")
    output = model.generate(**batch, do_sample=True, top_k=0, temperature=TEMPERATURE, max_new_tokens=RESPONSE_TOKENS)
    rows, end = output[:, batch["input_ids"].shape[1] :].tolist(), tokenizer.eos_token_id
    return [row[: row.index(end) + 1] if end in row else row for row in rows]


def scaled_logits(model: Any, prompts: list[Ids], responses: list[Ids]) -> torch.Tensor:
    pairs = zip(prompts, responses, strict=True)
    logits = [model(torch.tensor([prompt + ids])).logits[0, len(prompt) - 1 : -1] for prompt, ids in pairs]
    return torch.cat(logits).float() / TEMPERATURE


def expected_gap(samplers_logits: torch.Tensor, policys_logits: torch.Tensor) -> float:
    """Summed over the vocabulary, so chance plays no part, as in a long run."""
    logps = policys_logits.log_softmax(1)
    return abs(float(((logps.exp() - samplers_logits.softmax(1)) * logps).sum(1).mean()))


@torch.no_grad()
def main(file: str, *adapters: str) -> None:
    tokenizer, margins = AutoTokenizer.from_pretrained(MODEL), Margins("for each adapter")
    distinct = dict.fromkeys(json.dumps(json.loads(line)["prompt"]) for line in Path(file).read_text().splitlines())
    chats = [json.loads(chat) for chat in distinct][:PROMPTS]
    prompts = tokenizer.apply_chat_template(chats, add_generation_prompt=True, return_dict=False)
    untrained = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.bfloat16)
    stale_responses = sample(untrained, tokenizer, prompts)
    stale_logits = scaled_logits(untrained, prompts, stale_responses)

    for adapter in adapters:
        policy = PeftModel.from_pretrained(copy.deepcopy(untrained), adapter)
        merged = copy.deepcopy(policy).merge_and_unload()
        responses = sample(merged, tokenizer, prompts)
        sampler, scorer = (scaled_logits(model, prompts, responses) for model in (merged, policy))
        gaps = {
            "sound": expected_gap(sampler, scorer),
            "temperature 1 in place of 0.7": expected_gap(sampler * TEMPERATURE, scorer),
            "weights that were never sent": expected_gap(stale_logits, scaled_logits(policy, prompts, stale_responses)),
        }
        for case, gap in gaps.items():
            margins.add(f"sampler with a merged adapter: {case}", gap, ROUNDING_WITH_MERGED_ADAPTERS)
    margins.show()


if __name__ == "__main__":
    main(*sys.argv[1:])
