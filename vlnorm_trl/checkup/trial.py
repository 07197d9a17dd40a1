"""One real generation batch of a recipe, with measurements taken along the way."""

import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

import torch
from accelerate.utils import gather_object
from transformers import TrainerCallback

from ..batches import LOSS_SCALE, WEIGHTS, Row
from ..sampling.rollouts import Rollout
from ..scores import informative_groups
from ..trainer import VLNormGRPOTrainer
from ..trl_internals import state
from ..trl_internals.overrides import ReliesOn
from . import memory, sampler
from .finding import Finding
from .gradient import check_gradient
from .stepper import Stepper

# With fewer informative groups than this, the other checks use made-up rewards.
LEAST_SIGNAL = 1 / 4


class Trial(TrainerCallback):
    """It patches the trainer for good, so that trainer must be thrown away afterwards."""

    def __init__(self, trainer: VLNormGRPOTrainer, longest_prompt: int, has_answer: Callable[..., Any] | None) -> None:
        self.findings: dict[str, Finding] = {}
        self.rollouts: list[Rollout] = []  # the first batch's, of all ranks, in whole groups
        self.step_seconds: list[float] = []
        self.sampling_seconds = 0.0  # from the start of the first step until its responses are scored
        self.engine_seconds = 0.0  # the part of that in vLLM's calls
        self.signal_share = 0.0
        self._trainer = trainer
        self._longest_prompt = longest_prompt
        self._has_answer = has_answer
        self._step_started = 0.0
        self._users_weights: list[float] = []  # a subclass's, for the first batch
        self._parts = parts = trainer._vlnorm
        parts.recording.is_always_read = True  # even if a subclass makes the batch without our method
        parts.sampler_check.is_on = False  # the trial judges the sampler itself
        state.watch(trainer, "_calculate_rewards", self._calculate_rewards)
        if trainer.use_vllm:
            state.watch(trainer.vllm_generation, "generate", self._timed_generate)
        if type(trainer).response_weights is not VLNormGRPOTrainer.response_weights:
            state.watch(trainer, "response_weights", self._response_weights)

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self._stepper = Stepper(self._trainer)  # at rate 0, so that the weights stay the sampling policy's
        self._announce("Sampling one batch, and training on it")

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self._step_started = time.perf_counter()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        trainer = self._trainer
        self.step_seconds.append(time.perf_counter() - self._step_started)
        if state.global_step == 1:
            self.findings["prefixes"] = self._prefixes()
            self._announce("Computing the gradient again, one response at a time")
            self.findings["gradient"] = check_gradient(trainer, self._stepper, self.rollouts, self._users_weights)
            differences = self._parts.sampler_check.intended_differences()
            self.findings["sampler"] = sampler.check_distribution(trainer, self._local_rollouts, differences)
            self._announce("Running the largest micro-batch that the recipe allows")
            self.findings["memory"] = self._memory()
            self._stepper.rate = None
        micro_batches_run = state.global_step * args.gradient_accumulation_steps
        if micro_batches_run >= args.steps_per_generation * args.num_iterations or control.should_training_stop:
            if args.use_vllm:
                self._announce("Changing the weights, to see whether vLLM follows")
                self.findings["vLLM"] = sampler.check_weight_sync(
                    trainer, self._stepper, self.rollouts, self._first_row
                )
            control.should_training_stop = True

    def _prefixes(self) -> Finding:
        saved = state.metrics(self._trainer)["shared_tokens"]  # empty if a subclass's step never calls ours
        of_step = f". With sampling, sharing saved {saved[-1]:.0%} of the step's tokens" if saved else ""
        layout = self._parts.forward.describe(self._parts.find_override(ReliesOn.OUR_FORWARD_PASS))
        return Finding(f"the update ran on {layout}{of_step}")

    def _announce(self, stage: str) -> None:
        """On a large model each stage takes minutes, and silence would look like a hang."""
        if self._trainer.is_world_process_zero():
            print(f"{stage} ...", file=sys.stderr, flush=True)

    def _response_weights(self, weigh: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        weights = weigh(*args, **kwargs)
        if self._trainer.state.global_step == 0:
            self._users_weights = torch.as_tensor(weights).tolist()
        return weights

    def _timed_generate(self, generate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        started = time.perf_counter()
        output = generate(*args, **kwargs)
        if not self.rollouts:
            self.engine_seconds += time.perf_counter() - started
        return output

    def _calculate_rewards(self, score: Callable[..., Any], rows: Any, prompts: Any, completions: Any, ids: Any) -> Any:
        local_rollouts = self._parts.recording.current.recorded[-len(rows) :] if self._parts.recording.current else []
        is_first_batch = not self.rollouts and bool(local_rollouts)
        if is_first_batch:
            self.sampling_seconds = time.perf_counter() - self._step_started
        rewards = score(rows, prompts, completions, ids)
        if is_first_batch:
            self._local_rollouts = local_rollouts
            self.rollouts = gather_object(local_rollouts)
            self._first_row: Row = gather_object([rows[0]])[0]
            self.findings["signal"] = self._signal(rewards, rows, prompts, completions)
        if self.signal_share >= LEAST_SIGNAL:
            return rewards
        # The other checks need a gradient, so every other response of every other group is called solved.
        places = torch.arange(len(rewards), device=rewards.device)
        is_solved = (places % 2 == 1) & (places // self._trainer.num_generations % 2 == 0)
        return is_solved[:, None].expand_as(rewards).float()

    def _signal(self, rewards: torch.Tensor, rows: Any, prompts: Any, completions: Any) -> Finding:
        trainer = self._trainer
        scores = trainer.task_scores(rewards).view(-1, trainer.num_generations)
        self.signal_share = informative_groups(scores).float().mean().item()
        # Format credit or a second reward can give a signal before anything is solved.
        totals = (rewards * trainer.reward_weights.to(rewards.device)).nansum(1).view_as(scores)
        any_signal = self.signal_share > 0 or (informative_groups(totals).any() and scores.nansum() > 0)
        truncated = fmean(rollout.is_truncated for rollout in self.rollouts)
        result = (
            f"{len(scores)} groups: {scores.nanmean():.0%} solved, {self.signal_share:.0%} with signal, "
            f"{truncated:.0%} truncated"
        )
        unreadable = 0.0
        if self._has_answer:
            columns = {key: [row[key] for row in rows] for key in rows[0]}
            found = gather_object(self._has_answer(completions=completions, prompts=prompts, **columns))
            unreadable = fmean(not value for value in found)
            result += f", {unreadable:.0%} without a readable answer"
        if any_signal:
            return Finding(result)
        if scores.nanmean() >= 1:
            cause = "Every response is solved: take harder data."
        elif truncated > 1 / 2:
            cause = "Raise `max_completion_length`."
        elif unreadable > 1 / 2:
            cause = "Make the prompt ask for the verifier's form."
        else:
            cause = "The task is too hard, or the reward accepts nothing: look at responses with `vlnorm eval`."
        return Finding(result, f"No group has both solved and unsolved responses, so nothing can be learned. {cause}")

    def _memory(self) -> Finding:
        """Two of the largest micro-batches that the recipe allows, so that the second meets the first's gradients."""
        trainer, args = self._trainer, self._trainer.args
        longest_response = args.max_completion_length or len(self.rollouts[0].generated.completion_ids)
        tokens = self._longest_prompt + longest_response
        rows = args.per_device_train_batch_size
        if args.regroup_by_tokens and args.max_tokens_per_pass:
            rows = max(1, args.max_tokens_per_pass // tokens)
        ones = partial(torch.ones, device=args.device)
        batch = {
            "prompt_ids": ones(rows, self._longest_prompt).cumsum(0).long() % 100,  # rows that share nothing
            "prompt_mask": ones(rows, self._longest_prompt).long(),
            "completion_ids": ones(rows, longest_response).long(),
            "completion_mask": ones(rows, longest_response).long(),
            "ref_per_token_logps": -ones(rows, longest_response),
            "advantages": ones(rows),
            WEIGHTS: 0 * ones(rows),  # so that float16 cannot overflow. The work is the same
            "num_items_in_batch": ones(()),
            LOSS_SCALE: ones(()),
        }
        meter = memory.meter_of(args.device)
        if meter:
            meter.empty_cache()
            meter.reset_peak_memory_stats()
        self._stepper.reads_gradient = False
        self._stepper.run([partial(trainer.compute_loss, trainer.model_wrapped, batch)] * 2)
        result = f"with micro-batches of {rows} × {tokens} tokens, {memory.host_peak_of_all_ranks()}"
        if meter:
            peak, total = max(gather_object([memory.device_peak(meter)]))
            result = f"{peak / 1e9:.1f} of {total / 1e9:.0f} GB a device in the update; {result}"
        return Finding(result)
