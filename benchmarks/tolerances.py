"""The margins of our tolerances on a pretrained model: `python benchmarks/tolerances.py [PRECISION ...]`.

For each of a few questions, SmolLM2-360M-Instruct samples short responses. A trainer with LoRA takes them through the
padding probe, the gradient check and the sampler's check. Matrix products are rounded as on a GPU. Each check runs once
as it is, and once for each planted fault.
"""

import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/helpers"))

import torch
from gpu_rounding import GpuRounding
from harness import make_trainer
from margins import MODEL, QUESTIONS, Margins
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer, PrinterCallback

from vlnorm_trl.checkup import formula
from vlnorm_trl.checkup.gradient import compare
from vlnorm_trl.ranks import Ranks
from vlnorm_trl.rounding import allowed_difference, rounding_differently
from vlnorm_trl.sampling import surprise
from vlnorm_trl.update.forward import Forward

PRECISIONS = ("float32", "tf32", "bfloat16")
LENGTHS = (12, 32, 20, 26)  # at which a group's responses are cut
REWARDS = [1.0, 0.0, 1.0, 0.0]

Ids = list[int]


@cache
def sampled_group(question: str) -> tuple[Ids, list[Ids]]:
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.bfloat16)
    messages = [{"role": "system", "content": "Explain."}, {"role": "user", "content": question}]
    prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=False)
    options = {"do_sample": True, "top_k": 0, "max_new_tokens": max(LENGTHS), "num_return_sequences": len(LENGTHS)}
    rows = model.generate(torch.tensor([prompt]), **options)[:, len(prompt) :].tolist()
    rows = [row[: row.index(tokenizer.eos_token_id) + 1] if tokenizer.eos_token_id in row else row for row in rows]
    return prompt, [row[:length] for row, length in zip(rows, LENGTHS, strict=True)]


def trainer_for(precision: str, prompt: Ids, responses: list[Ids], folder: str) -> Any:
    extras = {
        "peft_config": LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM"),
        "rollout_func": lambda *_: {"prompt_ids": [prompt] * 4, "completion_ids": responses, "logprobs": None},
        "reward_funcs": lambda **_: REWARDS,
    }
    dtype = "float32" if precision == "tf32" else precision
    options = {"bf16": dtype == "bfloat16", "model_init_kwargs": {"dtype": dtype}}
    options |= {"per_device_train_batch_size": 4, "mask_truncated_completions": False, "logging_strategy": "no"}
    return make_trainer(MODEL, folder, extras=extras, prompts=1, learning_rate=0.0, **options)


def padding_probe(trainer: Any, prompt: Ids, responses: list[Ids], margins: Margins) -> None:
    forward = Forward(trainer.model, trainer.args, trainer.accelerator, Ranks(trainer.accelerator), 2, is_vlm=False)
    probe = partial(forward.probe, trainer.model, [prompt] * 2, responses[1:3])
    sound = probe()
    margins.add("padding probe: sound", max(sound.padded, sound.trimmed), allowed_difference(sound.rounding))

    def without_mask(module: Any, args: Any, inputs: dict[str, Any]) -> Any:
        return args, inputs | {"attention_mask": torch.ones_like(inputs["input_ids"])}

    with trainer.model.get_base_model().model.register_forward_pre_hook(without_mask, with_kwargs=True):
        faulty = probe()
    margins.add("padding probe: the model attends to padding", faulty.padded, allowed_difference(faulty.rounding))


def gradient_check(trainer: Any, prompt: Ids, responses: list[Ids], margins: Margins) -> None:
    model, args = trainer.model, trainer.args
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    steps: list[torch.Tensor] = []

    def gradient() -> torch.Tensor:
        return torch.cat([parameter.grad.flatten() for parameter in trained]).double()

    trainer.create_optimizer().register_step_pre_hook(lambda *_: steps.append(gradient()))
    trainer.train()
    rewards, lengths = torch.tensor(REWARDS), [len(ids) for ids in responses]
    advantages = ((rewards - rewards.mean()) / (rewards.std() + 1e-4)).tolist()
    weights = [formula.weight(place, lengths, advantages, args) for place in range(len(lengths))]

    @cache  # the faults share the work
    def of_response(place: int, rounds_differently: bool) -> torch.Tensor:
        model.zero_grad()
        with trainer.accelerator.autocast():
            logps = formula.log_probs(model, prompt, responses[place], args)
        (-weights[place] * advantages[place] * logps.sum()).backward()
        return gradient()

    def gradient_of(places: Any) -> Any:
        """`compare` asks for the whole step plainly, and for its parts with other rounding."""
        return sum(of_response(place, len(places) < len(responses)) for place in places)

    parts = [of_response(place, False) for place in range(len(responses))]
    mean_weight = sum(weights) / len(weights)
    faults: dict[str, Any] = {
        "sound": 0,
        "20% too large": 0.2 * steps[0],
        "a response is lost": -parts[-1],
        "Dr. GRPO's weights": sum((mean_weight / x - 1) * part for x, part in zip(weights, parts, strict=True)),
    }
    places: Any = range(len(responses))
    for name, fault in faults.items():
        found = compare(steps[0] + fault, places, gradient_of, model)
        margins.add(f"gradient, the whole error: {name}", found.error, found.allowed)
        margins.add(f"gradient, along the responses: {name}", found.along_responses, found.allowed_along_responses)


@torch.no_grad()
def sampler_check(trainer: Any, prompt: Ids, responses: list[Ids], margins: Margins) -> None:
    """The expected gap, summed over the vocabulary. So chance plays no part, as in a long run."""

    def distributions() -> torch.Tensor:
        with trainer.accelerator.autocast():
            logits = [trainer.model(torch.tensor([prompt + ids])).logits[0, len(prompt) - 1 : -1] for ids in responses]
        return torch.cat(logits).double().log_softmax(1)

    policy = distributions()
    with rounding_differently(trainer.model):
        rounded = distributions()

    def gap(sampler: torch.Tensor, scorer: torch.Tensor) -> float:
        return float(((scorer.exp() - sampler.softmax(1)) * scorer).sum(1).mean())

    # The mean over both roles leaves the bias. The rest has either sign, and averages out like chance.
    bias = abs(gap(rounded, policy) + gap(policy, rounded)) / 2
    margins.add("sampler: sound", bias, surprise.ROUNDING_PER_TOKEN)
    margins.add("sampler: temperature 1.1 in place of 1", gap(rounded / 1.1, policy), surprise.ROUNDING_PER_TOKEN)


def measure(precision: str) -> None:
    margins = Margins(precision)
    for question in QUESTIONS:
        prompt, responses = sampled_group(question)
        with tempfile.TemporaryDirectory() as folder:
            trainer = trainer_for(precision, prompt, responses, folder)
            trainer.remove_callback(PrinterCallback)
            with GpuRounding(tf32=precision == "tf32"):
                for check in (padding_probe, gradient_check, sampler_check):
                    check(trainer, prompt, responses, margins)
    margins.show()


if __name__ == "__main__":
    for name in sys.argv[1:] or PRECISIONS:
        measure(name)
