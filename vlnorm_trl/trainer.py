"""`GRPOTrainer` with selectable loss aggregation.

The methods stand in the order of a step: sample, score, filter, weigh, plan, loss.
"""

import inspect
import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from accelerate.utils import gather_object
from peft import PeftModel
from transformers import Trainer, TrainerCallback
from trl import GRPOTrainer

from .batches import MADE_WEIGHTS, WEIGHED_LENGTHS, WEIGHTS, Batch, Row, has_images, loss_lengths, unpadded
from .config import VLNormGRPOConfig
from .errors import InputError, check_choice
from .runs import hub, machine
from .runs.lifecycle import RunLifecycle
from .runs.run_folder import PendingGroups
from .sampling import engine_options, evaluation, generation, rounds
from .sampling.engine import Engine
from .sampling.rollouts import Rollout, Tape, check_rewards, distinct_names
from .sampling.thinking import still_thinking
from .scores import TaskRewards, task_scores
from .trl_internals import state, swaps
from .trl_internals.metrics import record, taken_metrics
from .trl_internals.ownership import replaced_method
from .update import loss
from .update.forward import Forward
from .update.step import Pass, Update
from .weights import aggregation_weights, weight_metrics

_LATER_ARGUMENTS = list(inspect.signature(GRPOTrainer.__init__).parameters)[4:]
_SCORING = "_get_per_token_logps_and_entropies"
# Whoever replaces one of these may count on seeing every row, in TRL's micro-batches.
_SEE_MICRO_BATCHES = (
    "training_step", "_prepare_inputs", "compute_loss", "_compute_loss", _SCORING, "get_off_policy_mask",
    "get_gamma_weights",
)  # fmt: skip


class VLNormGRPOTrainer(RunLifecycle):
    """A drop-in for `trl.GRPOTrainer` that takes the same arguments, with a `VLNormGRPOConfig`.

    The same rollouts give the same gradient for any micro-batch size, accumulation count and number of processes.
    docs/subclassing.md says which method to override for which aim.
    """

    _engine: Engine | None = None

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
        machine.fit_to_machine(args, loads_a_model=isinstance(model, str) or args.beta != 0)
        self.args = args
        self.eval_samples: dict[str, list[Row]] = {}  # the latest evaluation's responses, by set
        self._eval_rollouts: list[Rollout] | None = None
        self._tape: Tape | None = None
        self._batch_method_is_rewritten = False
        given = {name: p.data for name, p in model.named_parameters()} if isinstance(model, PeftModel) else {}
        parts = dict(zip(_LATER_ARGUMENTS, rest, strict=False)) | kwargs
        rounds.check_supported(args, parts.get("train_dataset"), parts.get("environment_factory") is not None)
        if args.segment_tokens:
            rounds.check_segments_can_continue(parts, parts.get("train_dataset"))
            if own_order := self._find_override("_get_train_sampler", "get_train_dataloader"):
                raise InputError(f"`segment_tokens` draws its prompts itself, so it would pass over {own_order}.")
        engine_options.check_engine_kwargs(args)
        engine_options.prepare_segments(args)
        questions = evaluation.question_count(parts.get("eval_dataset"))
        options = partial(engine_options.engine_options, args=args, evaluation_questions=questions)
        with swaps.unpacked_vllm_weights() if args.use_vllm else nullcontext(), swaps.engine_started_with(options):
            super().__init__(model, reward_funcs, args, *rest, **kwargs)
        if not self.is_deepspeed_enabled:  # which keeps float32 weights of its own
            machine.keep_adapters_in_float32(self.model, given)
        if self.is_fsdp_enabled:  # or every device would hold whole gradients until a step's last pass
            self.accelerator.gradient_state.plugin_kwargs["sync_each_batch"] = True

        if args.use_transformers_continuous_batching and (args.bf16 or args.fp16) and self.model.dtype == torch.float32:
            raise InputError(
                "`use_transformers_continuous_batching` with bf16 or fp16 would cast the float32 weights being "
                "trained to 16 bits. Turn off one of the two."
            )
        self.reward_func_names: list[str] = distinct_names(self.reward_func_names)  # TRL logs rewards by name
        named = [args.task_reward] if isinstance(args.task_reward, str) else args.task_reward or []
        for name in named:
            check_choice("task_reward", name, self.reward_func_names)
        columns = [self.reward_func_names.index(name) for name in named or self.reward_func_names]
        self.task_rewards = TaskRewards(columns, are_named=bool(named))
        pad_id = self._tokenizer.pad_token_id
        self._forward = Forward(self.model, args, self.accelerator, self._ranks, pad_id, self._is_vlm)
        self._update = Update(args, self.accelerator, self._ranks, self._forward)
        self._loss_watch = loss.Watch()
        if self.use_vllm:
            self._engine = Engine(
                self.vllm_generation, args, self._ranks, lambda: (self.state.global_step, self.model.training)
            )

    # A step. TRL asks for a generation batch when it needs one, and cuts it into micro-batches.

    def training_step(self, model: torch.nn.Module, inputs: list[Row], num_items_in_batch: Any = None) -> torch.Tensor:
        if self._update.decided_at != self.state.global_step:
            obstacles = self._obstacle_to_planning(), self._find_override(*swaps.RUN_UNDER_ZEROS)
            self._update.decide(self.state.global_step, *obstacles, has_kl=self.beta != 0)
        if not self._update.is_planned:
            value = super().training_step(model, inputs, num_items_in_batch)
            self._loss_watch.report(self._ranks.warn_once)
            return value
        model.train()
        if callable(getattr(self.optimizer, "train", None)):
            self.optimizer.train()
        micro_batch = self._prepare_inputs(inputs)  # 1 to 4
        self._step += 1
        run_pass = partial(Trainer.training_step, self, model, num_items_in_batch=num_items_in_batch)  # 6
        return self._update.step(micro_batch, model, run_pass, self._metrics["train"])  # 5. Plan the passes

    def _prepare_inputs(self, generation_batch: Any) -> Batch:
        if isinstance(generation_batch, Pass):
            return generation_batch
        is_training = self.model.training
        if is_training:
            state.restore_step_count(self)
        if is_training and self._stored_micro_batches:  # of a checkpoint inside a generation batch
            self._buffered_inputs = self._stored_micro_batches
            self._stored_micro_batches = None
            self._check_forward(*unpadded(self._buffered_inputs[0]))
        buffered = self._buffered_inputs
        later = is_training and self._update.scores_later
        make = partial(self._generation_batch, skip_forward=later)
        with swaps.batch_made_by(self, make), swaps.one_upload_a_shuffle():
            inputs = super()._prepare_inputs(generation_batch)
        if later and self._buffered_inputs is not buffered:
            first = self._step % self.args.steps_per_generation
            score = partial(self._get_per_token_logps_and_entropies, self.model)
            self._update.score_under_sampling_policy(self._buffered_inputs, first, score)
        if is_training and self._find_override("compute_loss", "_compute_loss"):
            return self._loss_watch.watching(inputs)
        return inputs

    def _generation_batch(self, rows: list[Row], skip_forward: bool = False) -> Batch:
        kept: list[Rollout] = []
        serving: AbstractContextManager[None] = nullcontext()
        if self._samples_in_rounds():
            rows, kept, serving = self._sample_until_full()  # 1 to 3. Sample, score, filter
        tape = self._new_tape(skip_forward, kept, records=self._eval_rollouts is not None)
        with serving:
            batch = self._make_batch(rows, tape)  # 1 and 2, or their replay; TRL's advantages; a subclass's edits
        if self._eval_rollouts is not None:
            self._eval_rollouts += tape.recorded
        if not self._forward.is_checked:  # a subclass makes its batches without ours
            self._check_forward(*unpadded(batch))
        batch = self._weigh(batch)  # 4. Weigh
        self._record(weight_metrics(self.accelerator.gather(batch[WEIGHTS])))
        return batch

    def _make_batch(self, rows: list[Row], tape: Tape) -> Batch:
        """Through the outermost `_generate_and_score_completions`, so that a subclass sees the rows and the batch."""
        outer = self._tape
        self._tape = tape
        try:
            if not self._batch_method_is_rewritten:
                batch = self._generate_and_score_completions(rows)
                if tape.was_run or tape.is_idle:
                    return batch
                self._batch_method_is_rewritten = True  # it never calls ours, so from now on the tape goes around it
            with self._running(tape):
                return self._generate_and_score_completions(rows)
        finally:
            self._tape = outer

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        tape = self._tape
        needs_a_tape = self._samples_in_rounds() if self.model.training else self._eval_rollouts is not None
        if tape is None and needs_a_tape:  # the call did not come through our `_prepare_inputs`
            return self._generation_batch(inputs)
        with swaps.after_sampling(self, self._check_forward), self._running(tape):
            batch = super()._generate_and_score_completions(inputs)
        batch["advantages"] = self._without_rounding_noise(batch["advantages"])
        if tape and self._ranks.all_ranks_agree(self._find_override("_generate_and_score_completions"), None):
            return batch
        return self._weigh(batch)  # for whoever reads or scales the weights; they are made again after any edits

    # 1. Sample

    def _generate(self, prompts: list[Any]) -> Any:
        with self._engine.awake() if self._engine else nullcontext():  # for all turns of a conversation with tools
            return super()._generate(prompts)

    def _generate_single_turn(self, prompt_ids: list[list[int]], *args: Any, **kwargs: Any) -> Any:
        trls_turn = super()._generate_single_turn
        if self._engine:
            return self._engine.turn(lambda rows: trls_turn(rows, *args, **kwargs), prompt_ids)
        if self.use_vllm or self.use_transformers_continuous_batching:
            return trls_turn(prompt_ids, *args, **kwargs)
        stays_sharded = self._dist.is_fsdp or (self._dist.is_zero3 and not self.args.ds3_gather_for_generation)
        generate = generation.fast_generate(self.args, stays_sharded, self._ranks.warn_once)

        def turn(rows: list[list[int]]) -> Any:
            with swaps.generating_with(self.model, generate):
                return trls_turn(rows, *args, **kwargs)

        # Images belong to the whole batch, and a tool's turn has another number of rows on each process.
        size = None if self._is_vlm or self.tools else generation.rows_at_once(self.args, self.model.training)
        return generation.in_parts(turn, prompt_ids, size)

    # 2. Score

    def _calculate_rewards(
        self, inputs: list[Row], prompts: Any, completions: Any, completion_ids_list: Any
    ) -> torch.Tensor:
        thinking = still_thinking(prompts, completion_ids_list, self._as_sent, self._tokenizer)
        with swaps.checked_rewards(self, check_rewards, {"starts_in_think": thinking} if any(thinking) else {}):
            rewards = super()._calculate_rewards(inputs, prompts, completions, completion_ids_list)
        on_host = rewards.cpu()
        if self.task_rewards.learn_from(on_host):
            self._ranks.warn_once(
                "Some responses have a reward, but none that says whether they are solved, so Avg@k and dynamic "
                "sampling leave them out. If they are of another task, list each task's reward in `task_reward`."
            )
        if self.model.training and (self.task_scores(on_host) > 0).any():
            self.progress.anything_solved = True
        return rewards

    def _as_sent(self, messages: list[Any]) -> str:
        template = self.chat_template or self.processing_class.chat_template
        if not template:  # a `rollout_func` renders them in its own way
            return ""
        options = {"chat_template": self.chat_template, "add_generation_prompt": True, **self.chat_template_kwargs}
        return self.processing_class.apply_chat_template(messages, tokenize=False, **options)

    def task_scores(self, rewards: torch.Tensor) -> torch.Tensor:
        """From (..., reward functions) to the task's score, which is 0 or 1 unless `solved_threshold` is None."""
        return task_scores(self.task_rewards.of(rewards), self.args.solved_threshold)

    def total_rewards(self, rollouts: Sequence[Rollout]) -> torch.Tensor:
        """NaN for a response that no function scored."""
        rewards = torch.tensor([rollout.rewards for rollout in rollouts])
        return (rewards * self.reward_weights).nansum(1).masked_fill(rewards.isnan().all(1), torch.nan)

    def _without_rounding_noise(self, advantages: torch.Tensor) -> torch.Tensor:
        logged = state.logged_batch(self, len(advantages) * self._ranks.count)
        if logged is None:
            return advantages
        noise = loss.rounding_noise(
            *logged, self.num_generations, self.multi_objective_aggregation == "sum_then_normalize"
        )
        noise = self._ranks.local_slice(noise).to(advantages.device)
        return advantages.masked_fill(advantages == loss.by_row(noise, like=advantages), 0)

    # 3. Rounds, for dynamic sampling and segments

    def _samples_in_rounds(self) -> bool:
        """A run that has had a pool goes on in its stream, or the pool's prompts would be lost."""
        in_rounds = self.args.dynamic_sampling or self.args.segment_tokens or self.pool is not None
        return bool(in_rounds) and self.model.training

    def _sample_until_full(self) -> tuple[list[Row], list[Rollout], AbstractContextManager[None]]:
        """This process's rows. Their responses come scored, or from the context, or are yet to be sampled."""
        args = self.args
        micro_batches = args.steps_per_generation * self.num_iterations
        batches_done = self._step // micro_batches
        wanted = args.generation_batch_size // self.num_generations
        segments = None
        if args.segment_tokens and self._engine:
            batches = math.ceil(self.state.max_steps * args.gradient_accumulation_steps / micro_batches)
            turn = partial(super()._generate_single_turn, images=None, multimodal_fields={}, num_generations=1)
            segments = rounds.Segments(
                self._engine, turn, self._prompt_ids, self.state.global_step, max(1, batches - batches_done)
            )
            if self.pool is None:
                self.pool = PendingGroups()
                if not args.dynamic_sampling:  # so far, TRL's sampler has drawn the prompts
                    self.progress.prompts_drawn = self.progress.prompts_drawn or batches_done * wanted
        pool = self.pool or PendingGroups()
        sampler = rounds.Rounds(
            args,
            self._ranks,
            self.train_dataset,
            segments,
            self.progress.prompts_drawn,
            self.keep_counts,
            pool.waiting,
        )
        if pool.was_loaded:
            pool.was_loaded = False
            sampler.adopt_stored_pool()
        with self._engine.awake() if self._engine else nullcontext():
            if args.dynamic_sampling:
                filled = sampler.oldest_informative(self._metrics["train"], self.sample_and_score, self.task_scores)
            else:
                filled = sampler.oldest_whole(self._metrics["train"])
        self.progress.prompts_drawn = sampler.drawn
        self.keep_counts = sampler.keep_counts
        pool.in_training = filled.groups
        if filled.uninformative:
            message = (
                f"Dynamic sampling found {wanted - filled.uninformative} of {wanted} informative groups at step "
                f"{self.state.global_step}, and filled the batch with uninformative ones."
            )
            if not self.progress.anything_solved:
                message += " Nothing has been solved in this run: check the reward, the prompts and `solved_threshold`."
            self._ranks.warn(message)
        return filled.rows, filled.rollouts, nullcontext() if filled.rollouts else sampler.serving(filled.groups)

    def _prompt_ids(self, row: Row) -> list[int]:
        return self._tokenize_prompts([row["prompt"]])[0][0]

    def sample_and_score(self, rows: list[Row]) -> list[Rollout]:
        """One response for each row, with its rewards, and no training pass. Every process must call it."""
        tape = self._new_tape(
            self._ranks.all_ranks_agree(self._find_override(*swaps.RUN_UNDER_ZEROS), None), records=True
        )
        if self._tape is None:
            self._make_batch(rows, tape)
        else:  # asked for by an override, which must not be entered again
            with self._running(tape):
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
        weights = self._ranks.local_slice(loss.checked_weights(self.response_weights(lengths, group_size), lengths))
        edited = weights * loss.users_factor(batch, self.args.aggregation, self.accelerator.gather)
        return {**batch, WEIGHTS: edited, MADE_WEIGHTS: weights.clone(), WEIGHED_LENGTHS: own_lengths}

    # 5. Plan: `Update` skips and regroups rows, unless something needs TRL's micro-batches

    def _obstacle_to_planning(self) -> str | None:
        if self._entropy_bonus_enabled or self.aux_loss_enabled or self.top_entropy_quantile < 1:
            return "an entropy bonus, entropy quantile or router loss, which TRL computes for each micro-batch"
        if self._is_vlm:
            return "the vision-language model"
        for callback in self.callback_handler.callbacks:
            if getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end:
                return f"{type(callback).__name__}'s `on_substep_end`"
        return self._find_override(*_SEE_MICRO_BATCHES)

    # 6. The loss: Σ_i x_i Σ_t loss_it

    def _compute_loss(self, model: torch.nn.Module, inputs: Batch) -> torch.Tensor:
        """TRL's objectives are linear in a positive scale on the advantage, and its KL term in β. So a scale on both
        that cancels TRL's own divisor leaves each response with the weight x_i."""
        is_ours = isinstance(inputs, Pass)  # so no mask has been edited
        weights = inputs[WEIGHTS] if is_ours else loss.current_weights(inputs, self.args, self._ranks.warn_once)
        micro_batches = self._ranks.count * (self.args.steps_per_generation if self.model.training else 1)
        inputs = {"num_items_in_batch": torch.ones(()), **inputs}  # it cancels, so a batch need not have one
        scale = weights * loss.trl_divisor(inputs, self.loss_type, micro_batches, self.max_completion_length)
        advantages = inputs["advantages"] * loss.by_row(scale, like=inputs["advantages"])
        with swaps.scaled_kl(self, scale):
            return super()._compute_loss(model, {**inputs, "advantages": advantages})

    def _get_per_token_logps_and_entropies(self, model: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
        with self._forward.through(model, self._find_override(_SCORING)) as forward:
            results = super()._get_per_token_logps_and_entropies(forward, *args, **kwargs)
        # The LM head may lie on another device than the batch.
        return tuple(part.to(self.accelerator.device) if torch.is_tensor(part) else part for part in results)

    def _check_forward(self, prompts: Any, completions: Any) -> None:
        self._forward.check(self.model, self._find_override(_SCORING), prompts, completions)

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
        sets = evaluation.split_sets(data, self.num_generations_eval, self.args.per_device_eval_batch_size, self._ranks)
        with self._engine.in_one_call(self._calls_ahead(sets)) if self._engine else nullcontext():
            metrics, self.eval_samples = evaluation.evaluate_sets(
                sets, isinstance(data, Mapping), metric_key_prefix, self._score_set
            )
        self.log(metrics)
        self.control: Any = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def _calls_ahead(self, sets: dict[str, evaluation.EvaluationSet]) -> list[list[list[int]]]:
        """The prompts that an evaluation will send to vLLM, call by call, if they can be known beforehand."""
        batches = [batch for one_set in sets.values() for batch in one_set.batches]
        has_more_than_text = any(has_images(row) for batch in batches for row in batch)
        if any(gather_object([has_more_than_text])) or self.tools or self.rollout_func or self.environment_factories:
            return []
        return [self._tokenize_prompts([row["prompt"] for row in batch])[0] for batch in batches]

    def _score_set(self, batches: list[list[Row]]) -> evaluation.Scored:
        rollouts: list[Rollout] = []
        self._eval_rollouts = rollouts
        try:
            with taken_metrics(self._metrics["eval"]) as figures:
                output = self.evaluation_loop(batches, "Evaluation", prediction_loss_only=True)
        finally:
            self._eval_rollouts = None
        figures |= {name: values[-1] for name, values in self._metrics["eval"].items()}
        figures |= {key.removeprefix("eval_"): value for key, value in output.metrics.items()}
        self._metrics["eval"].clear()
        scores = self.task_scores(torch.tensor([rollout.rewards for rollout in rollouts]))
        return evaluation.Scored(rollouts, scores.tolist(), self.total_rewards(rollouts).tolist(), figures)

    def prediction_step(self, model: torch.nn.Module, inputs: list[Row], *args: Any, **kwargs: Any) -> Any:
        if self.args.eval_loss or self._eval_rollouts is None:
            return super().prediction_step(model, inputs, *args, **kwargs)
        self._eval_rollouts += self.sample_and_score(inputs)
        return None, None, None

    # Plumbing

    def train(self, *args: Any, **kwargs: Any) -> Any:
        # An interrupted step leaves micro-batches behind.
        self._update = Update(self.args, self.accelerator, self._ranks, self._forward)
        if not self._engine:
            return super().train(*args, **kwargs)
        self._engine.calls.clear()
        # A checkpoint can be loaded at either end, while the step count, which tells TRL to sync vLLM, stays.
        self._last_loaded_step = -1
        output = super().train(*args, **kwargs)
        self._last_loaded_step = -1
        return output

    def end(self) -> None:
        """Shut vLLM and the process group down. The run's results are safe by now, so a failure is only logged."""
        steps = [self._engine.shut_down] if self._engine else []
        self._engine = None
        self._ranks.end(*steps)

    def _new_tape(self, skip_forward: bool, replay: Sequence[Rollout] = (), records: bool = False) -> Tape:
        return Tape(self._ranks, self._pending_extra_logs, self.accelerator.device, skip_forward, replay, records)

    def _running(self, tape: Tape | None) -> AbstractContextManager[None]:
        if tape is None or tape.is_idle:
            return nullcontext()
        tape.was_run = True
        return swaps.tapped(self, tape.generate, tape.score, tape.skips_forward)

    def _find_override(self, *methods: str) -> str | None:
        """Names the first of these methods that a user has overridden or patched, in any way."""
        name = replaced_method(self, methods, VLNormGRPOTrainer.__mro__)
        return name and f"your own `{name}`"

    def _record(self, metrics: dict[str, float]) -> None:
        """Add to the metrics that TRL averages at the next log."""
        record(self._metrics["train" if self.model.training else "eval"], metrics)
