"""Sample responses and take each one's gradient, in memory that does not grow with the model."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from peft.utils.integrations import dequantize_module_weight

from ..batches import Row, round_up
from ..errors import InputError
from ..stages import stage
from ..trainer import VLNormGRPOTrainer
from ..trl_internals.hub_kernels import with_training_kernels
from .variance import SampledResponses

_QKV = re.compile(r"\.(\d+)\.(?:\w+\.)*(?:[qkv]_proj|qkv_proj|c_attn|query_key_value)\..*weight$")


def choose_parameters(model: torch.nn.Module, pattern: str | None) -> dict[str, torch.nn.Parameter]:
    """Those whose name matches `pattern`, or without one the last layer's Q, K and V."""
    named = dict(model.named_parameters())
    if pattern is None:
        layers = {name: int(match[1]) for name in named if (match := _QKV.search(name))}
        names = [name for name, layer in layers.items() if layer == max(layers.values())]
    else:
        names = [name for name in named if re.search(pattern, name)]
    if not names:
        raise InputError(
            f"No parameter matches {pattern or 'Q, K and V'}. Give `--parameters` a regex for names like "
            f"{', '.join(list(named)[-4:])}."
        )
    return {name: named[name] for name in names}


def dequantize(model: torch.nn.Module, names: Iterable[str]) -> None:
    """A quantized weight takes no gradient, so its layer becomes a plain one with the same values."""
    for name in names:
        if model.get_parameter(name).__class__.__name__ in ("Params4bit", "Int8Params"):
            path = name.rpartition(".")[0]
            layer: Any = model.get_submodule(path)
            weight = dequantize_module_weight(layer).to(model.get_input_embeddings().weight.dtype)  # type: ignore[operator]
            plain = torch.nn.Linear(layer.in_features, layer.out_features, device="meta")
            plain.weight, plain.bias = torch.nn.Parameter(weight), layer.bias
            model.set_submodule(path, plain)


class CountSketch:
    """Adds each entry, with a random sign, to one of `size` sums. Inner products keep their expectation, and
    squared norms are off by about sqrt(2 / size). A vector that fits is kept exactly."""

    def __init__(self, length: int, size: int, device: torch.device) -> None:
        self.size = min(length, size)
        generator = torch.Generator().manual_seed(0)
        self._sums = (torch.randperm(length, generator=generator, dtype=torch.int32) % self.size).to(device)
        self._signs = (torch.randint(2, (length,), generator=generator, dtype=torch.int8) * 2 - 1).to(device)

    def __call__(self, parts: torch.Tensor | Sequence[torch.Tensor]) -> torch.Tensor:
        """Sketch one vector, or the concatenation of tensors that may lie on different devices."""
        parts = [parts] if isinstance(parts, torch.Tensor) else parts
        vector = torch.cat([part.flatten().to(self._sums.device, torch.float32) for part in parts])
        return vector.new_zeros(self.size).index_add_(0, self._sums, vector * self._signs)


def sample_responses(
    trainer: VLNormGRPOTrainer, rows: Sequence[Row], responses: int, pattern: str | None, sketch_size: int
) -> tuple[SampledResponses, list[str]]:
    """Sample `responses` for each row. Also returns the names of the parameters that the gradients are taken on."""
    trainer.model.eval().requires_grad_(False)
    dequantize(trainer.model, choose_parameters(trainer.model, pattern))
    chosen = choose_parameters(trainer.model, pattern)
    parameters = [parameter.requires_grad_() for parameter in chosen.values()]
    sketch = CountSketch(sum(p.numel() for p in parameters), sketch_size, parameters[0].device)
    shape = (len(rows), responses)
    sample = SampledResponses(torch.zeros(*shape, sketch.size), torch.zeros(shape), torch.zeros(shape))

    in_full_groups = round_up(responses, trainer.num_generations_eval)
    with stage("Sampling responses and taking their gradients", len(rows), "prompts") as progress:
        for number, row in enumerate(rows):
            rollouts = trainer.sample_and_score([dict(row) for _ in range(in_full_groups)])[:responses]
            rewards = trainer.total_rewards(rollouts)
            # A response that no reward function scored takes the mean, and so has no advantage.
            mean_reward = rewards.nanmean().nan_to_num().item()
            sample.rewards[number] = rewards.nan_to_num(mean_reward)
            with with_training_kernels(trainer.model):  # once here, and not for each response
                for index, rollout in enumerate(rollouts):
                    if trainer.args.mask_truncated_completions and rollout.is_truncated:
                        continue
                    gradients = torch.autograd.grad(
                        trainer.response_log_prob(rollout), parameters, materialize_grads=True
                    )
                    sample.scores[number, index] = sketch(gradients).cpu()
                    sample.lengths[number, index] = rollout.length
            progress.done += 1
    return sample, list(chosen)
