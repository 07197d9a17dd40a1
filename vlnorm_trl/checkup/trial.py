"""One real generation batch of a recipe, with measurements taken along the way."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object
from transformers import TrainerCallback

from ..batches import WEIGHTS, loss_lengths, unpadded
from ..scores import informative_groups
from ..trainer import VLNormGRPOTrainer
from ..trl_internals import swaps
from ..trl_internals.state import micro_batches
from . import formula, memory
from .stepper import Stepper

FLOAT32_TOLERANCE, COARSE_TOLERANCE = 1e-4, 0.1
# The weights are moved until log-probabilities shift by this much, so that stale ones in vLLM cannot pass.
SHIFT, LARGEST_GAP = 0.3, 0.1


class Finding(NamedTuple):
    result: str
    cure: str = ""  # empty if the check passed


class Trial(TrainerCallback):
    def __init__(self, trainer: VLNormGRPOTrainer, longest_prompt: int, has_answer: Callable[..., Any] | None) -> None:
        self.findings: dict[str, Finding] = {}
        self.step_seconds: list[float] = []
        self.sampling_seconds = self.signal_share = self._started = 0.0
        self._trainer, self._longest_prompt, self._has_answer = trainer, longest_prompt, has_answer
        self._sampled: list[tuple[list[int], list[int]]] = []  # of all processes, in whole groups
        swaps.tap_for_good(trainer, self._generate, self._calculate_rewards)
        self._own_weights: list[float] = []  # a subclass's, for the first batch
        if type(trainer).response_weights is not VLNormGRPOTrainer.response_weights:
            swaps.patch_method(trainer, "response_weights", self._response_weights)

    def _response_weights(self, weigh: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        weights = weigh(*args, **kwargs)
        if self._trainer.state.global_step == 0:
            self._own_weights = torch.as_tensor(weights).tolist()
        return weights

    @property
    def lengths(self) -> list[int]:
        return [len(ids) for _, ids in self._sampled]

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self._stepper = Stepper(self._trainer)  # at rate 0, so that the weights stay the sampling policy's

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self._started = time.perf_counter()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.step_seconds.append(time.perf_counter() - self._started)
        if state.global_step == 1:
            gradient = self._stepper.gradient
            self.findings["gradient"] = self._gradient(gradient)
            self.findings["memory"] = self._memory()
            self._stepper.rate = None
        trained = state.global_step * args.gradient_accumulation_steps
        if trained >= args.steps_per_generation * args.num_iterations or control.should_training_stop:
            if args.use_vllm:
                self.findings["vLLM"] = self._engine_gap()
            control.should_training_stop = True

    def _generate(self, generate: Callable[..., Any], prompts: list[Any]) -> Any:
        started = time.perf_counter()
        output = generate(prompts)
        if not self._sampled:
            self.sampling_seconds = time.perf_counter() - started
            self._sampled = gather_object([(list(p), list(c)) for p, c in zip(*output[:2], strict=True)])
        return output

    def _calculate_rewards(self, score: Callable[..., Any], rows: Any, prompts: Any, completions: Any, ids: Any) -> Any:
        rewards, trainer = score(rows, prompts, completions, ids), self._trainer
        if "signal" not in self.findings:
            self._first_row = gather_object([rows[0]])[0]
            self.findings["signal"] = self._signal(rewards, rows, prompts, completions)
        if self.signal_share < 1 / 4:  # the other checks need a gradient, so every other group is given a signal
            places = torch.arange(len(rewards), device=rewards.device)
            rewards = ((places % 2) * (places // trainer.num_generations % 2 == 0))[:, None].expand_as(rewards).float()
        return rewards

    def _signal(self, rewards: torch.Tensor, rows: Any, prompts: Any, completions: Any) -> Finding:
        trainer = self._trainer
        scores = trainer.task_scores(rewards).view(-1, trainer.num_generations)
        self.signal_share = informative_groups(scores).float().mean().item()
        # Format credit or a second reward can give a signal before anything is solved.
        totals = (rewards * trainer.reward_weights.to(rewards.device)).nansum(1).view_as(scores)
        any_signal = self.signal_share > 0 or (informative_groups(totals).any() and scores.nansum() > 0)
        cut = fmean(ids[-1] not in trainer.eos_token_ids for _, ids in self._sampled)
        result = (
            f"{len(scores)} groups: {scores.nanmean():.0%} solved, {self.signal_share:.0%} with signal, {cut:.0%} cut "
            "off"
        )
        unreadable = 0.0
        if self._has_answer:
            columns = {key: [row[key] for row in rows] for key in rows[0]}
            found = gather_object(self._has_answer(completions=completions, prompts=prompts, **columns))
            unreadable = fmean(not value for value in found)
            result += f", {unreadable:.0%} without a readable answer"
        if any_signal:
            return Finding(result)
        cause = "Every response is solved: take harder data."
        if not scores.nanmean() >= 1:
            cause = "The task is too hard or the reward never pays: look at responses with `vlnorm eval`."
            if cut > 1 / 2:
                cause = "Raise `max_completion_length`."
            elif unreadable > 1 / 2:
                cause = "Make the prompt ask for the verifier's form."
        return Finding(result, f"No group has both solved and unsolved responses, so nothing can be learned. {cause}")

    def _gradient(self, actual: torch.Tensor) -> Finding:
        """Every process works out all of the step's responses, so the mean over processes plays no part in it."""
        trainer, args = self._trainer, self._trainer.args
        own = []
        for number, batch in enumerate(micro_batches(trainer)):
            masks = (batch["completion_mask"] * batch.get("tool_mask", 1)).tolist()
            columns = (*unpadded(batch), masks, batch["advantages"].tolist(), loss_lengths(batch).tolist())
            own += [(number < args.gradient_accumulation_steps, *row) for row in zip(*columns, strict=True)]
        rows = gather_object(own)
        length_of = {(*prompt, *ids): length for _, prompt, ids, _, _, length in rows}
        lengths = [length_of.get((*prompt, *ids), 0) for prompt, ids in self._sampled]
        size = trainer.num_generations if args.aggregation_scope == "group" else len(lengths)
        factor = args.steps_per_generation / args.gradient_accumulation_steps * formula.on_policy_slope(args)

        def loss(prompt: list[int], ids: list[int], mask: list[int], advantage: float, length: int) -> torch.Tensor:
            place = self._sampled.index((prompt, ids))
            start = place // size * size
            x = formula.weight(length, lengths[start : start + size], args) * size / len(lengths)
            x = self._own_weights[place] if self._own_weights else x
            values = formula.log_probs(trainer.model_wrapped, prompt, ids, args)
            return -factor * x * advantage * (values * values.new_tensor(mask[: len(ids)])).sum()

        losses = [partial(loss, *row) for in_step, *row in rows if in_step and row[-1] and row[-2]]
        if not losses:
            return Finding("no response of the step carries loss", "See the signal, and `mask_truncated_completions`.")
        expected = self._stepper.run(losses)
        error = float((actual - expected).norm() / expected.norm()) if actual.shape == expected.shape else 1.0
        is_coarse = trainer.accelerator.mixed_precision != "no" or trainer.model.dtype != torch.float32 or args.tf32
        tolerance = COARSE_TOLERANCE if is_coarse else FLOAT32_TOLERANCE
        reference = "the formula with your weights" if self._own_weights else "the formula"
        result = (
            f"{error:.1e} from {reference} on {len(losses)} responses (allowed: {tolerance:g} in "
            f"{'16 bits' if is_coarse else 'float32'})"
        )
        cure = (
            "The update is not the formula's. Do not train. Find the cause by turning off `trim_padding`, "
            "`regroup_by_tokens` and `skip_zero_gradient_rows` or by another accelerate config, and report it."
        )
        if type(trainer) is not VLNormGRPOTrainer:
            cure += f" If {type(trainer).__name__} changes the loss on purpose, that is the cause: check without it."
        return Finding(result, "" if error <= tolerance else cure)

    def _memory(self) -> Finding:
        """Two of the largest passes that the recipe allows, so that the second meets the first's gradients."""
        trainer, args = self._trainer, self._trainer.args
        widths = {"prompt": self._longest_prompt, "completion": args.max_completion_length or len(self._sampled[0][1])}
        tokens, rows = sum(widths.values()), args.per_device_train_batch_size
        if args.regroup_by_tokens and args.max_tokens_per_pass:
            rows = max(1, args.max_tokens_per_pass // tokens)
        ones = partial(torch.ones, device=args.device)
        batch = {
            f"{part}_{kind}": ones(rows, width).long() for part, width in widths.items() for kind in ("ids", "mask")
        }
        batch |= {"advantages": ones(rows), WEIGHTS: ones(rows) / tokens, "num_items_in_batch": ones(())}
        batch["ref_per_token_logps"] = -ones(rows, widths["completion"])
        meter = memory.meter_of(args.device)
        if meter:
            meter.empty_cache()
            meter.reset_peak_memory_stats()
        self._stepper.reads_gradient = False
        self._stepper.run([partial(trainer.compute_loss, trainer.model_wrapped, batch)] * 2)
        result = f"with passes of {rows} × {tokens} tokens, {memory.host_peak()}"
        if meter:
            peak, total = max(gather_object([memory.device_peak(meter)]))
            result = f"{peak / 1e9:.1f} of {total / 1e9:.0f} GB a device in the update; {result}"
        return Finding(result)

    def _engine_gap(self) -> Finding:
        trainer, args = self._trainer, self._trainer.args
        # What stale weights would sample is the first group again, so the shift is measured on that.
        first_group, (prompt, ids) = self._sampled[: trainer.num_generations], self._sampled[-1]

        def own_log_probs(pairs: Sequence[tuple[list[int], list[int]]]) -> torch.Tensor:
            with torch.no_grad(), trainer.accelerator.autocast():
                return torch.cat([formula.log_probs(trainer.model, *pair, args).cpu() for pair in pairs])

        before = own_log_probs(first_group)
        for self._stepper.rate in (1e-5, 1e-4, 3e-4, 1e-3, 1e-3, 3e-3, 3e-3, 1e-2, 3e-2, 1e-1):
            self._stepper.run([lambda: formula.log_probs(trainer.model_wrapped, prompt, ids, args).sum()])
            if (shift := fmean(gather_object([float((own_log_probs(first_group) - before).abs().mean())]))) > SHIFT:
                break
        # Filters change vLLM's log-probabilities by design.
        trainer.vllm_generation.__dict__.update(top_p=1.0, top_k=0, min_p=0.0, repetition_penalty=1.0)
        rows = [dict(self._first_row) for _ in range(trainer.num_generations)]
        samples = [rollout.generated for rollout in trainer.sample_and_score(rows)]
        theirs = torch.tensor([value for sample in samples for value in sample.logprobs])
        gaps = own_log_probs([(sample.prompt_ids, sample.completion_ids) for sample in samples]) - theirs
        gap = fmean(gather_object([float(gaps.abs().mean())]))
        allowed = min(LARGEST_GAP, shift / 3)
        result = (
            f"{gap:.3f} from the trainer's log-probabilities, after an update that moved them by {shift:.2f} "
            f"(allowed: {allowed:.2g})"
        )
        cure = "vLLM does not sample from the trained weights. Try `--use_vllm false` or another vLLM, and report it."
        return Finding(result, "" if gap <= allowed else cure)
