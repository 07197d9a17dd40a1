"""Estimate the GPU memory of the `gsm8k_lora` recipe on a T4, by counting the bytes of live tensors.

Usage: python benchmarks/lora_memory.py

The model has Qwen2.5-0.5B's shape and is made of fake tensors, which have a size but no values. So nothing is
computed or downloaded. Every prompt and response is as long as the recipe allows.

This is an estimate. It leaves out the CUDA context and the allocator's fragmentation. It takes the attention and the
LM head that need most memory: the full score matrix, and TRL's head without its Triton kernel.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import AutoModelForCausalLM, DynamicCache, Qwen2Config
from trl.trainer.utils import add_fused_lm_head

from vlnorm_trl.recipe.settings import recipe_values
from vlnorm_trl.runs.console import print_table

QWEN_SHAPE = {
    "vocab_size": 151_936,
    "num_hidden_layers": 24,
    "hidden_size": 896,
    "num_attention_heads": 14,
    "num_key_value_heads": 2,
    "intermediate_size": 4864,
    "tie_word_embeddings": True,
}
RECIPE = recipe_values("gsm8k_lora")
PROMPT_TOKENS, RESPONSE_TOKENS = RECIPE["max_prompt_length"], RECIPE["max_completion_length"]


class ByteCounter(TorchDispatchMode):
    """The peak total size of the tensors that are made inside the block, and are alive at once."""

    def __init__(self, existing: list[torch.Tensor]) -> None:
        super().__init__()
        self.live = self.peak = 0
        self._known = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **kwargs or {})
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if (storage := tensor.untyped_storage()) not in self._known:
                self._known.add(storage)
                self.live += storage.nbytes()
                weakref.finalize(storage, self._release, storage.nbytes())
        self.peak = max(self.peak, self.live)
        return result

    def _release(self, size: int) -> None:
        self.live -= size


def make_model() -> Any:
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(Qwen2Config(**QWEN_SHAPE), dtype=torch.float16)
        add_fused_lm_head(model, outputs=("log_probs", "entropy"))
        adapter = LoraConfig(r=RECIPE["lora_r"], target_modules="all-linear", task_type="CAUSAL_LM")
        return get_peft_model(model, adapter)


def make_fake(model: Any) -> None:
    """Fake tensors claim to be on the CPU, where autocast works. On the meta device it does not."""
    for module in model.modules():
        for name, old in module.named_parameters(recurse=False):
            setattr(module, name, torch.nn.Parameter(torch.empty(old.shape, dtype=old.dtype), old.requires_grad))
        for name, old in module.named_buffers(recurse=False):
            setattr(module, name, torch.empty(old.shape, dtype=old.dtype))


def update(model: Any) -> None:
    """One micro-batch, forward and backward, with activation checkpointing as TRL has it by default."""
    model.train()
    model.activation_checkpointing_enable()
    ids = torch.zeros(RECIPE["per_device_train_batch_size"], PROMPT_TOKENS + RESPONSE_TOKENS, dtype=torch.long)
    mask = {"full_attention": None}  # the update needs none, because all of its padding is on the right
    with torch.autocast("cpu", torch.float16):
        log_probs = model(input_ids=ids, attention_mask=mask, labels=ids, fused_lm_head=True).log_probs
    log_probs.sum().backward()


@torch.no_grad()
def sample(model: Any, rows: int) -> None:
    """Reading the prompts, and then the last decoding step, with no response finished before it."""
    model.eval()

    def next_tokens(count: int, new_tokens: int, cache: DynamicCache) -> None:
        ids = torch.zeros(count, new_tokens, dtype=torch.long)
        mask = torch.ones(count, 1, new_tokens, cache.get_seq_length() + new_tokens, dtype=torch.bool)
        with torch.autocast("cpu", torch.float16):
            output = model(ids, attention_mask={"full_attention": mask}, cache=cache, logits_to_keep=1)
        output.logits[:, -1].float().softmax(-1).multinomial(1)

    next_tokens(rows // RECIPE["num_generations"], PROMPT_TOKENS, DynamicCache())  # each prompt is read once
    config, cache = model.config, DynamicCache()
    head_size = config.hidden_size // config.num_attention_heads
    shape = (rows, config.num_key_value_heads, PROMPT_TOKENS + RESPONSE_TOKENS - 1, head_size)
    for layer in range(config.num_hidden_layers):
        cache.update(torch.empty(shape, dtype=torch.float16), torch.empty(shape, dtype=torch.float16), layer)
    next_tokens(rows, 1, cache)


def main() -> None:
    model = make_model()
    frozen = sum(parameter.nbytes for parameter in model.parameters() if not parameter.requires_grad)
    # Each of the adapters' values has a gradient and Adam's two moments.
    trained = 4 * sum(parameter.nbytes for parameter in model.parameters() if parameter.requires_grad)
    training_rows, evaluation_rows = RECIPE["responses_per_step"], RECIPE["per_device_eval_batch_size"]
    phases: dict[str, Callable[[], None]] = {
        f"sampling {training_rows} responses": lambda: sample(model, training_rows),
        f"updating on {RECIPE['per_device_train_batch_size']} responses": lambda: update(model),
        f"evaluating {evaluation_rows} responses": lambda: sample(model, evaluation_rows),
    }
    print(f"Frozen weights: {frozen / 1e9:.2f} GB. Adapters with gradients and Adam: {trained / 1e9:.2f} GB.")

    rows = []
    with FakeTensorMode(allow_non_fake_inputs=True), sdpa_kernel(SDPBackend.MATH):
        make_fake(model)
        for name, phase in phases.items():
            with ByteCounter([*model.parameters(), *model.buffers()]) as counter:
                phase()
            rows.append((name, f"{counter.peak / 1e9:.1f}", f"{(frozen + trained + counter.peak) / 1e9:.1f}"))
    print_table(("phase", "its own tensors, GB", "with weights and optimizer, GB"), rows)


if __name__ == "__main__":
    main()
