"""`GRPOTrainer` with selectable loss aggregation.

The methods stand in the order of a step: sample, score, filter, weigh, plan, loss.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from peft import PeftModel

from . import hub, versions
from .batches import MADE_WEIGHTS, WEIGHED_LENGTHS, WEIGHTS, Batch, Row, loss_lengths, unpadded
from .config import VLNormGRPOConfig
from .errors import InputError, check_choice
from .hooks import devices, dynamic_sampling, evaluation, generation, loss, swaps
from .hooks.engine import Engine
from .hooks.forward import Forward
from .hooks.lifecycle import RunLifecycle
from .hooks.rollouts import Rollout, Tape, check_rewards
from .hooks.update import Pass, Update
from .ownership import replaced_method
from .scores import task_scores
from .weights import aggregation_weights, weight_metrics


class VLNormGRPOTrainer(RunLifecycle):
    """A drop-in for `trl.GRPOTrainer` that takes the same arguments, with a `VLNormGRPOConfig`.

    The same rollouts give the same gradient for any micro-batch size, accumulation count and number of processes.
    docs/subclassing.md says which method to override for which aim.
    """

    def __init__(
        self, model: Any, reward_funcs: Any = None, args: VLNormGRPOConfig | None = None, *rest: Any, **kwargs: Any
    ) -> None:
        if args is None:
            name = model if isinstance(model, str) else model.config.name_or_path
            args = VLNormGRPOConfig(f"{name.split('/')[-1]}-GRPO")
        if not isinstance(args, VLNormGRPOConfig):
            raise TypeError(f"`args` must be a VLNormGRPOConfig, not {type(args).__name__}. It takes the same fields.")
        if args.push_to_hub:
            hub.check_token(args.hub_token)
        devices.fit_to_machine(args, loads_a_model=isinstance(model, str) or args.beta != 0)
        self.args = args
        self.eval_samples: dict[str, list[Row]] = {}  # the latest evaluation's responses, by set
        self._eval_rollouts: list[Rollout] | None = None
        self._tape: Tape | None = None
        self._batch_method_is_rewritten = False
        given = {name: p.data for name, p in model.named_parameters()} if isinstance(model, PeftModel) else {}
        with swaps.unpacked_vllm_weights() if args.use_vllm else nullcontext():
            super().__init__(model, reward_funcs, args, *rest, **kwargs)
        if not self.is_deepspeed_enabled:  # which keeps float32 weights of its own
            devices.keep_adapters_in_float32(self.model, given)
        if self.is_fsdp_enabled:  # or every device would hold whole gradients until a step's last pass
            self.accelerator.gradient_state.plugin_kwargs["sync_each_batch"] = True

        if args.use_transformers_continuous_batching and (args.bf16 or args.fp16) and self.model.dtype == torch.float32:
            raise InputError(
                "`use_transformers_continuous_batching` with bf16 or fp16 would cast the float32 weights being "
                "trained to 16 bits. Turn off one of the two."
            )
        if args.dynamic_sampling:
            dynamic_sampling.check_supported(self)
        task_reward = args.task_reward or self.reward_func_names[0]
        check_choice("task_reward", task_reward, self.reward_func_names)
        self._task_column = self.reward_func_names.index(task_reward)
        self._forward, self._update, self._loss_watch = Forward(self), Update(self), loss.Watch(self)
        self._engine = Engine(self) if self.use_vllm else None

    # A step. TRL asks for a generation batch when it needs one, and cuts it into micro-batches.

    def training_step(self, model: torch.nn.Module, inputs: list[Row], num_items_in_batch: Any = None) -> torch.Tensor:
        if self._update.is_planned_now():
            return self._update.step(model, inputs, num_items_in_batch)  # 5. Plan, then the loss of each pass
        value = super().training_step(model, inputs, num_items_in_batch)
        self._loss_watch.report()
        return value

    def _prepare_inputs(self, generation_batch: Any) -> Batch:
        if isinstance(generation_batch, Pass):
            return generation_batch
        if self.model.training:
            versions.restore_step_count(self)
        buffered = self._buffered_inputs
        later = self._update.scores_later()
        with (
            swaps.batch_made_by(self, partial(self._generation_batch, skip_forward=later)),
            swaps.one_upload_a_shuffle(),
        ):
            inputs = super()._prepare_inputs(generation_batch)
        if later and self._buffered_inputs is not buffered:
            self._update.score_under_sampling_policy(self._buffered_inputs)
        return self._loss_watch.watching(inputs)

    def _generation_batch(self, rows: list[Row], skip_forward: bool = False) -> Batch:
        kept: list[Rollout] = []
        if self.args.dynamic_sampling and self.model.training:
            rows, kept = dynamic_sampling.sample_until_full(self)  # 1 to 3. Sample, score, filter
        tape = Tape(self, skip_forward, kept, records=self._eval_rollouts is not None)
        batch = self._make_batch(rows, tape)  # 1 and 2, or their replay; TRL's advantages; a subclass's edits
        if self._eval_rollouts is not None:
            self._eval_rollouts += tape.recorded
        if not self._forward.is_checked:  # a subclass samples without our `_generate`
            self._forward.check(*unpadded(batch))
        batch = self._weigh(batch)  # 4. Weigh
        self._record(weight_metrics(self.accelerator.gather(batch[WEIGHTS])))
        return batch

    # 1. Sample

    def _generate(self, prompts: list[Any]) -> Any:
        generated = super()._generate(prompts)
        if not self._forward.is_checked:
            self._forward.check(*generated[:2])
        return generated

    def _generate_single_turn(self, prompt_ids: list[list[int]], *args: Any, **kwargs: Any) -> Any:
        turn = super()._generate_single_turn
        if self.use_vllm or self.use_transformers_continuous_batching:
            return turn(prompt_ids, *args, **kwargs)
        return generation.generate_turn(self, lambda rows: turn(rows, *args, **kwargs), prompt_ids)

    # 2. Score

    def _calculate_rewards(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        with swaps.checked_rewards(self, check_rewards):
            rewards = super()._calculate_rewards(*args, **kwargs)
        if self.model.training and not self.progress.anything_solved:
            self.progress.anything_solved = bool((self.task_scores(rewards) > 0).any())
        return rewards

    def task_scores(self, rewards: torch.Tensor) -> torch.Tensor:
        """From (..., reward functions) to the task's score, which is 0 or 1 unless `solved_threshold` is None."""
        return task_scores(rewards[..., self._task_column], self.args.solved_threshold)

    def total_rewards(self, rollouts: Sequence[Rollout]) -> torch.Tensor:
        """NaN for a response that no function scored."""
        rewards = torch.tensor([rollout.rewards for rollout in rollouts])
        return (rewards * self.reward_weights).nansum(1).masked_fill(rewards.isnan().all(1), torch.nan)

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        tape = self._tape
        needs_a_tape = self.args.dynamic_sampling if self.model.training else self._eval_rollouts is not None
        if tape is None and needs_a_tape:  # the call did not come through our `_prepare_inputs`
            return self._generation_batch(inputs)
        with tape.running() if tape else nullcontext():
            batch = super()._generate_and_score_completions(inputs)
        advantages = batch["advantages"]
        noise = loss.by_row(loss.rounding_noise(self, len(advantages)), like=advantages)
        batch["advantages"] = advantages.masked_fill(advantages == noise, 0)
        if tape and self._processes.all_clear(self._users_own("_generate_and_score_completions"), None):
            return batch
        return self._weigh(batch)  # for whoever reads or scales the weights; they are made again after any edits

    # 3. Filter: dynamic sampling calls this for each round

    def sample_and_score(self, rows: list[Row]) -> list[Rollout]:
        """One response for each row, with its rewards, and no training pass. Every process must call it."""
        tape = Tape(self, self._processes.all_clear(self._users_own(*swaps.RUN_UNDER_ZEROS), None), records=True)
        if self._tape is None:
            self._make_batch(rows, tape)
        else:  # asked for by an override, which must not be entered again
            with tape.running():
                super()._generate_and_score_completions(rows)
        return tape.recorded

    # 4. Weigh

    def response_weights(self, lengths: torch.Tensor, group_size: int) -> torch.Tensor:
        """The weight x_i of each response in `loss = Σ_i x_i Σ_t loss_it`.

        `lengths`, of shape (N,), counts the tokens that carry loss in the whole generation batch over all
        processes; it is 0 for a masked response. Each run of `group_size` responses shares a prompt. Return N
        finite weights, none negative, the same on every process.
        """
        return aggregation_weights(
            lengths,
            str(self.args.aggregation),
            self.args.vl_alpha,
            self.args.vl_max_length or self.args.max_completion_length,
            min_length=self.args.vl_min_length,
            group_size=group_size if self.args.aggregation_scope == "group" else None,
        )

    def _weigh(self, batch: Batch) -> Batch:
        """Weights are made here, where the whole batch is known. `_compute_loss` sees one shuffled micro-batch."""
        own_lengths = loss_lengths(batch)
        lengths = self.accelerator.gather(own_lengths)
        group_size = self.num_generations if self.model.training else self.num_generations_eval
        weights = torch.as_tensor(
            self.response_weights(lengths, group_size), dtype=torch.float32, device=lengths.device
        )
        if weights.shape != lengths.shape or not ((weights >= 0) & weights.isfinite() | (lengths == 0)).all():
            raise InputError(f"`response_weights` must return {len(lengths)} finite weights, none of them negative.")
        weights = self._processes.own_share(weights.masked_fill(lengths == 0, 0))
        edited = weights * loss.users_factor(self, batch)
        return {**batch, WEIGHTS: edited, MADE_WEIGHTS: weights.clone(), WEIGHED_LENGTHS: own_lengths}

    # 6. The loss: Σ_i x_i Σ_t loss_it

    def _compute_loss(self, model: torch.nn.Module, inputs: Batch) -> torch.Tensor:
        """TRL's objectives are linear in a positive scale on the advantage, and its KL term in β. So a scale on both
        that cancels TRL's own divisor leaves each response with the weight x_i."""
        weights = inputs[WEIGHTS] if isinstance(inputs, Pass) else loss.current_weights(self, inputs)
        inputs = {"num_items_in_batch": torch.ones(()), **inputs}  # it cancels, so a batch need not have one
        scale = weights * loss.trl_divisor(self, inputs)
        advantages = inputs["advantages"] * loss.by_row(scale, like=inputs["advantages"])
        with swaps.scaled_kl(self, scale):
            return super()._compute_loss(model, {**inputs, "advantages": advantages})

    def _get_per_token_logps_and_entropies(self, model: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
        return self._forward(super()._get_per_token_logps_and_entropies, model, *args, **kwargs)

    def response_log_prob(self, rollout: Rollout) -> torch.Tensor:
        """Σ_t log π(token) of one response, with its graph."""
        completion = rollout.generated.completion_ids
        ids = torch.tensor([[*rollout.generated.prompt_ids, *completion]], device=self.accelerator.device)
        return self._get_per_token_logps_and_entropies(self.model, ids, torch.ones_like(ids), len(completion))[0].sum()

    @property
    def loss_type(self) -> str:
        """In TRL's words, so that code written for TRL can read it."""
        return loss.trl_loss_type(self.args)

    @loss_type.setter
    def loss_type(self, name: str) -> None:
        self.args.loss_type = name

    # Evaluation

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: list[str] | None = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Log Avg@k, Pass@k and TRL's metrics for each set, and for several sets their means, as one entry."""
        data = self.eval_dataset if eval_dataset is None else eval_dataset
        data = self.eval_dataset[data] if isinstance(data, str) else data
        metrics = evaluation.evaluate_sets(self, data, metric_key_prefix)
        self.log(metrics)
        self.control: Any = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def prediction_step(self, model: torch.nn.Module, inputs: list[Row], *args: Any, **kwargs: Any) -> Any:
        if self.args.eval_loss or self._eval_rollouts is None:
            return super().prediction_step(model, inputs, *args, **kwargs)
        self._eval_rollouts += self.sample_and_score(inputs)
        return None, None, None

    # Plumbing

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._update = Update(self)  # an interrupted step leaves micro-batches behind
        with self._engine.loading_weights() if self._engine else nullcontext():
            return super().train(*args, **kwargs)

    def end(self) -> None:
        """Shut vLLM and the process group down. The run's results are safe by now, so a failure is only logged."""
        engine, self._engine = self._engine, None
        self._processes.end(*[engine.shut_down] if engine else [])

    def _make_batch(self, rows: list[Row], tape: Tape) -> Batch:
        """Through the outermost `_generate_and_score_completions`, so that a subclass sees the rows and the batch."""
        outer, self._tape = self._tape, tape
        try:
            if not self._batch_method_is_rewritten:
                batch = self._generate_and_score_completions(rows)
                if tape.was_run or tape.is_idle:
                    return batch
                self._batch_method_is_rewritten = True  # it never calls ours, so from now on the tape goes around it
            with tape.running():
                return self._generate_and_score_completions(rows)
        finally:
            self._tape = outer

    def _users_own(self, *methods: str) -> str | None:
        """Names the first of these methods that a user has overridden or patched, in any way."""
        name = replaced_method(self, methods, VLNormGRPOTrainer.__mro__)
        return name and f"your own `{name}`"

    def _record(self, metrics: dict[str, float]) -> None:
        """Add to the metrics that TRL averages at the next log."""
        for name, value in metrics.items():
            self._metrics["train" if self.model.training else "eval"][name].append(value)
