"""`GRPOTrainer` with selectable loss aggregation.

The method comes first: `response_weights` and `_compute_loss`. Then comes one step in order, with the stages numbered
as in docs/architecture.md: 1 sample, 2 score, 3 filter, 4 weigh, 5 plan, 6 loss.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from accelerate.utils import gather_object
from datasets import Dataset, IterableDataset
from peft import PeftConfig, PeftModel
from transformers import (
    BitsAndBytesConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    ProcessorMixin,
    Trainer,
    TrainerCallback,
)

from . import batches
from .batches import MADE_WEIGHTS, WEIGHED_LENGTHS, WEIGHTS, Batch, Row, loss_lengths
from .config import VLNormGRPOConfig
from .sampling import generation, stop_rules
from .sampling.responses import Ids, Response, Turn, from_columns, to_columns
from .sampling.rollouts import check_rewards, model_tokens
from .sampling.thinking import still_thinking
from .trainer_parts.evaluating import Evaluating
from .trainer_parts.recording import SCORING_METHOD
from .trainer_parts.sampler_check import SamplerCheck
from .trl_internals import state, swaps
from .trl_internals.interception import METHODS_THAT_SEE_SKIPPED_LOGPS
from .trl_internals.metrics import record
from .trl_internals.ownership import replaced_method
from .update import loss
from .update.step import PackedMicroBatch
from .weights import aggregation_weights, weight_metrics

# An override of one of these may count on seeing every row, in TRL's micro-batches.
_METHODS_THAT_SEE_MICRO_BATCHES = (
    "training_step",
    "_prepare_inputs",
    "compute_loss",
    "_compute_loss",
    SCORING_METHOD,
    "get_off_policy_mask",
    "get_gamma_weights",
)


class VLNormGRPOTrainer(Evaluating, SamplerCheck):
    """A drop-in for `trl.GRPOTrainer` in which you choose how the loss weights responses of different lengths.

    The loss is `Σ_i x_i · Σ_t loss_it`, with one weight x_i for each response. `args.aggregation` chooses the weights.
    They are computed over the whole generation batch. So the same rollouts give the same gradient for any micro-batch
    size, accumulation count and number of ranks.

    The arguments are `GRPOTrainer`'s, except that `args` is a `VLNormGRPOConfig`.

    Args:
        model (`str`, `PreTrainedModel` or `PeftModel`):
            A causal language model, or its folder or Hub id.
        reward_funcs (`Callable`, `str`, `PreTrainedModel` or a list of them, *optional*):
            The rewards, which are summed. The first also says whether a response is solved; see `args.task_reward`.
        args (`VLNormGRPOConfig`, *optional*):
            The settings. The default is VL Norm with α = 1, and TRL's defaults for the rest.
        train_dataset (`Dataset` or `IterableDataset`, *optional*):
            Rows with a `prompt`, as text or as messages. The reward functions get the other columns.
        eval_dataset (`Dataset`, `IterableDataset` or a `dict` of them, *optional*):
            One evaluation set, or several by name.
        processing_class (`PreTrainedTokenizerBase` or `ProcessorMixin`, *optional*):
            The tokenizer or processor. The default is the model's own.
        reward_processing_classes (`PreTrainedTokenizerBase` or a list of them, *optional*):
            The tokenizer of each reward model.
        callbacks (`list[TrainerCallback]`, *optional*):
            Callbacks to add to the Trainer's own.
        optimizers (`tuple`, *optional*, defaults to `(None, None)`):
            An optimizer and a scheduler, in place of those that `args` describes.
        quantization_config (`BitsAndBytesConfig`, *optional*):
            How to quantize a model that is given by name, for QLoRA.
        peft_config (`PeftConfig`, *optional*):
            An adapter to train in place of the model's own weights.
        tools (`list[Callable]`, *optional*):
            Functions that the model may call. Their output carries no loss.
        rollout_func (`Callable`, *optional*):
            A function that samples the responses in the trainer's place.
        environment_factory (`Callable` or `dict[str, Callable]`, *optional*):
            Makes an environment for each response.
        **kwargs:
            Passed on, for a subclass that lists another base class after this one.

    Example:

    ```python
    >>> from datasets import Dataset

    >>> from vlnorm_rewards import countdown_reward
    >>> from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
    >>> from vlnorm_trl.shipped import model_path

    >>> puzzles = Dataset.from_list([{"prompt": "[61, 9, 12]=58<think>", "nums": [61, 9, 12], "target": 58}])
    >>> args = VLNormGRPOConfig("run", aggregation="vl_norm", vl_alpha=0.75, max_steps=1, bf16=False)
    >>> trainer = VLNormGRPOTrainer(model_path("starter"), countdown_reward, args, train_dataset=puzzles)
    >>> trainer.train().global_step
    1

    ```
    """

    _advantages_being_weighed: torch.Tensor | None = None

    # The method: a weight for each response (stage 4), which the loss applies (stage 6)

    def response_weights(
        self, lengths: torch.Tensor, group_size: int, advantages: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Return the weight x_i of each response in `loss = Σ_i x_i · Σ_t loss_it`.

        Override this to define an aggregation of your own. Every rank calls it with the same arguments, which cover
        the whole generation batch of N responses.

        Args:
            lengths (`torch.Tensor` of shape `(N,)`):
                The number of tokens that carry loss in each response. It is 0 for a masked response.
            group_size (`int`):
                Each run of this many responses shares a prompt.
            advantages (`torch.Tensor` of shape `(N,)`, *optional*):
                Each response's advantage. An override gets it by having a parameter of this name. If a subclass gives
                each token an advantage, the shape is `(N, T)`, with 0 on tokens that carry no loss.

        Returns:
            `torch.Tensor` of shape `(N,)`: Finite weights, none of them negative. A masked response's is ignored.

        Example:

        ```python
        class SquareRootTrainer(VLNormGRPOTrainer):
            def response_weights(self, lengths, group_size):
                return 1 / (len(lengths) * lengths.sqrt())
        ```
        """
        return aggregation_weights(
            lengths,
            str(self.args.aggregation),
            self.args.vl_alpha,
            self.args.vl_max_length or self.args.max_completion_length,
            min_length=self.args.vl_min_length,
            group_size=group_size if self.args.aggregation_scope == "group" else None,
            advantages=self._advantages_being_weighed if advantages is None else advantages,
        )

    def _compute_loss(self, model: torch.nn.Module, inputs: Batch) -> torch.Tensor:
        """Stage 6: make TRL's loss give each response of this micro-batch its weight x_i.

        TRL's objectives are linear in a positive scale on the advantage, and its KL term is linear in β. So both are
        scaled by x_i times whatever TRL will divide by.
        """
        if isinstance(inputs, PackedMicroBatch):  # no user code has seen it, so no mask has been edited
            weights = inputs[WEIGHTS]
        else:
            weights = loss.current_weights(inputs, self.args, self._ranks.warn_once)
        inputs = {"num_items_in_batch": torch.ones(()), **inputs}  # it cancels, so a batch need not have one
        micro_batches = self._ranks.count * (self.args.steps_per_generation if self.model.training else 1)
        scale = weights * loss.trl_divisor(inputs, self.loss_type, micro_batches, self.max_completion_length)
        advantages = inputs["advantages"] * loss.by_row(scale, like=inputs["advantages"])
        with swaps.scaled_kl(self, scale), swaps.logps_and_entropies_of_loss(self) as logps_and_entropies:
            value = super()._compute_loss(model, {**inputs, "advantages": advantages})
        if self.model.training:
            self._check_sampler(inputs, logps_and_entropies)
        return value

    # One step. The Trainer calls `training_step` for each micro-batch, and TRL asks for a new batch when it needs one.

    def training_step(self, model: torch.nn.Module, inputs: list[Row], num_items_in_batch: Any = None) -> torch.Tensor:
        """Take one of the Trainer's micro-steps. The Trainer calls this.

        The micro-batches of an optimizer step are held back until its last one. Then their rows are packed anew, and
        all are run. An override turns that off, so that it sees each micro-batch's own loss and gradient.

        Args:
            model (`torch.nn.Module`):
                The model, as wrapped for distributed training.
            inputs (`list[dict]`):
                This rank's rows of the generation batch. They are sampled for only when a new batch is due.
            num_items_in_batch (`int`, *optional*):
                Not used, as in `GRPOTrainer`.

        Returns:
            `torch.Tensor`: The detached loss of what was run, which is 0 for a micro-batch that is held back.

        Example:

        ```python
        class PrintingTrainer(VLNormGRPOTrainer):
            def training_step(self, model, inputs, num_items_in_batch=None):
                loss = super().training_step(model, inputs, num_items_in_batch)
                print(loss.item())
                return loss
        ```
        """
        if self._plan is None or self._plan.step != self.state.global_step:
            self._plan = self._update.decide(
                self.state.global_step,
                reason_against_packing=self._reason_against_packing(),
                reason_against_deferring=self._find_override(*METHODS_THAT_SEE_SKIPPED_LOGPS),
                has_kl=self.beta != 0,
            )
        if not self._plan.packs_rows:
            value = super().training_step(model, inputs, num_items_in_batch)
            self._weights_watch.report(self._ranks.warn_once)
            return value

        model.train()
        if callable(getattr(self.optimizer, "train", None)):
            self.optimizer.train()
        micro_batch = self._prepare_inputs(inputs)  # stages 1 to 4, if a new batch is due
        self._step += 1
        forward_and_backward = partial(Trainer.training_step, self, model, num_items_in_batch=num_items_in_batch)
        return self._update.step(self._plan, micro_batch, model, forward_and_backward, self._metrics["train"])  # 5, 6

    def _prepare_inputs(self, generation_batch: Any) -> Batch:
        """Return the next micro-batch. TRL makes a generation batch when it needs one, and cuts it up."""
        if isinstance(generation_batch, PackedMicroBatch):
            return generation_batch
        plan = self._plan if self.model.training else None
        if self.model.training:
            state.restore_step_count(self)
            if self._stored_micro_batches:  # from a checkpoint inside a generation batch
                self._buffered_inputs = self._stored_micro_batches
                self._stored_micro_batches = None

        previous_batch = self._buffered_inputs
        defers_old_logps = plan is not None and plan.defers_old_logps
        with swaps.batch_made_by(self, partial(self._make_generation_batch, skip_logps=defers_old_logps)):
            inputs = super()._prepare_inputs(generation_batch)
        if not self._forward.findings.is_checked:  # the batch came from a checkpoint, or from a subclass's own sampling
            self._check_forward(*batches.unpadded(inputs))
        if plan and defers_old_logps and self._buffered_inputs is not previous_batch:
            first = self._step % self.args.steps_per_generation
            score = partial(self._get_per_token_logps_and_entropies, self.model)
            self._update.fill_in_old_logps(plan, self._buffered_inputs, first, score)
        if self.model.training and self._find_override("compute_loss", "_compute_loss"):
            return self._weights_watch.watching(inputs)
        return inputs

    def _make_generation_batch(self, rows: list[Row], skip_logps: bool = False) -> Batch:
        """Stages 1 to 4."""
        replayed: dict[str, Any] = {}
        stale_tokens = None
        if self._samples_in_rounds():  # 3. Filter. Its rounds sample and score, and TRL then gets what they kept
            partial_rollouts = self._partial_rollouts()
            chosen = self._choose_groups(partial_rollouts)
            rows, replayed["replay"] = chosen.rows, chosen.rollouts
            if partial_rollouts:
                replayed["sampled_ahead"] = partial_rollouts.sampled_ahead(chosen.groups)
                stale_tokens = partial_rollouts.stale_tokens(chosen.groups)

        recorder = self._take_next_recorder() or self._new_recorder(
            skip_logps=skip_logps, with_sampler_logps=self._any_rank_reads_sampler_logps(), is_read=False, **replayed
        )
        batch = self._batch_through_overrides(rows, recorder)  # 1 and 2. Sample and score
        batch = self._weigh(batch)  # 4. Weigh
        self._record(weight_metrics(self.accelerator.gather(batch[WEIGHTS])))
        return self._with_sampling_step(batch, recorder.recorded, stale_tokens) if self.model.training else batch

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        """TRL's stages 1 and 2, which end with its advantages. A subclass's edits come after this returns."""
        if self._recorder is None and (self._samples_in_rounds() or self._next_recorder):
            return self._make_generation_batch(inputs)  # the call did not come through our `_prepare_inputs`
        recorder = self._recorder or self._new_recorder()
        batch = self._batch_with_recorder(super()._generate_and_score_completions, inputs, recorder)
        batch["advantages"] = self._without_rounding_noise(batch["advantages"])
        if self._recorder and self._ranks.all_ranks_agree(self._find_override("_generate_and_score_completions")):
            return batch
        return self._weigh(batch)  # for a caller who reads or scales the weights. They are made again after any edits

    # 1. Sample

    def _generate(self, prompts: list[Any]) -> Any:
        with self._engine_awake():  # for all turns of a conversation with tools
            output = super()._generate(prompts)
        rules = self._stop_rules
        if rules.go_beyond_trl:  # TRL has logged the responses that ended at a stop as truncated
            completions, tool_masks = output[1], output[2] or [None] * len(output[1])
            local = [
                (model_tokens(*pair), rules.is_truncated(pair[0])) for pair in zip(completions, tool_masks, strict=True)
            ]
            for name, value in stop_rules.truncation_metrics(gather_object(local)).items():
                self._metrics[self._mode][name][-1] = value
        return output

    def _generate_single_turn(self, prompt_ids: list[Ids], *args: Any, **kwargs: Any) -> Any:
        trl_turn = super()._generate_single_turn

        def turn(prompts: list[Ids]) -> Any:
            return trl_turn(prompts, *args, **kwargs)

        if self.use_vllm:
            return to_columns(self._sample_with_vllm(turn, prompt_ids))
        return to_columns(self._sample_with_transformers(turn, prompt_ids))

    def _sample_with_vllm(self, turn: Turn, prompts: list[Ids]) -> list[Response]:
        recorder = self._recorder
        if self._vllm is None:
            return from_columns(turn(prompts))
        if recorder is None or recorder.recorded:  # a user's code is asking, and may read anything
            return self._vllm.sample(turn, prompts, with_logps=True)
        sampled_ahead = recorder.take_sampled_ahead_on_all_ranks(prompts, self._vllm.settings())
        return sampled_ahead or self._vllm.sample(turn, prompts, recorder.with_sampler_logps)

    def _sample_with_transformers(self, turn: Turn, prompts: list[Ids]) -> list[Response]:
        rules = self._stop_rules
        stays_sharded = self._dist.is_fsdp or (self._dist.is_zero3 and not self.args.ds3_gather_for_generation)
        generate = generation.fast_generate(self.args, rules, stays_sharded, self._ranks.warn_once)
        # Images belong to the whole batch, and a tool's turn has another number of rows on each rank.
        must_stay_whole = self._is_vlm or self.tools or self.use_transformers_continuous_batching
        size = (not must_stay_whole and generation.rows_at_once(self.args, self.model.training)) or len(prompts)
        responses = []
        for start in range(0, len(prompts), size):
            with swaps.generating_with(self.model, generate):
                responses += from_columns(turn(prompts[start : start + size]))
        if rules.go_beyond_trl:
            return [response._replace(ids=rules.cut(response.ids)) for response in responses]
        return responses

    # 2. Score

    def _calculate_rewards(
        self, inputs: list[Row], prompts: Any, completions: Any, completion_ids_list: Any
    ) -> torch.Tensor:
        thinking = still_thinking(prompts, completion_ids_list, self._render_prompt, self._tokenizer)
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

    def _render_prompt(self, messages: list[Any]) -> str:
        if not (self.chat_template or self.processing_class.chat_template):  # a `rollout_func` has its own way
            return ""
        options = {"chat_template": self.chat_template, "add_generation_prompt": True, **self.chat_template_kwargs}
        return self.processing_class.apply_chat_template(messages, tokenize=False, **options)

    def _without_rounding_noise(self, advantages: torch.Tensor) -> torch.Tensor:
        """A group of equal rewards has no signal, but TRL's mean of them may be off by a rounding error."""
        logged = state.logged_batch(self, len(advantages) * self._ranks.count)
        if logged is None:
            return advantages
        are_summed = self.multi_objective_aggregation == "sum_then_normalize"
        noise = loss.rounding_noise(*logged, self.num_generations, are_summed)
        noise = self._ranks.local_slice(noise).to(advantages.device)
        return advantages.masked_fill(advantages == loss.by_row(noise, like=advantages), 0)

    # 3. Filter: see trainer_parts/filtering.py

    # 4. Weigh

    def _weigh(self, batch: Batch) -> Batch:
        """Weights are made here, where the whole batch is known. `_compute_loss` sees one shuffled micro-batch."""
        local_lengths = loss_lengths(batch)
        earlier_lengths = batch.get(WEIGHED_LENGTHS, local_lengths)
        lengths, lengths_before_edits = self.accelerator.gather(torch.stack([local_lengths, earlier_lengths], 1)).T
        weights = loss.checked_weights(self._all_weights(batch, lengths.contiguous()), lengths)
        weights = self._ranks.local_slice(weights)
        factor = loss.users_factor(batch, self.args.aggregation, lengths_before_edits.sum(), lengths.sum())
        return {**batch, WEIGHTS: weights * factor, MADE_WEIGHTS: weights.clone(), WEIGHED_LENGTHS: local_lengths}

    def _all_weights(self, batch: Batch, lengths: torch.Tensor) -> torch.Tensor:
        """Call `response_weights`. The advantages are gathered only if something will read them."""
        group_size = self.num_generations if self.model.training else self.num_generations_eval
        names_advantages = "advantages" in inspect.signature(self.response_weights).parameters
        override_asks = names_advantages and self._find_override("response_weights")
        if self._ranks.all_ranks_agree(override_asks or None) and self.args.aggregation != "balanced":
            return self.response_weights(lengths, group_size)
        advantages = loss.gather_advantages(batch)
        self._advantages_being_weighed = advantages  # for an override that calls `super()` without them
        try:
            return self.response_weights(
                lengths, group_size, **({"advantages": advantages} if names_advantages else {})
            )
        finally:
            self._advantages_being_weighed = None

    # 5. Plan: `Update` skips rows and packs the rest, unless something needs TRL's micro-batches

    def _reason_against_packing(self) -> str | None:
        if self._entropy_bonus_enabled or self.aux_loss_enabled or self.top_entropy_quantile < 1:
            return "an entropy bonus, entropy quantile or router loss, which TRL computes for each micro-batch"
        if self._is_vlm:
            return "the vision-language model"
        for callback in self.callback_handler.callbacks:
            if getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end:
                return f"{type(callback).__name__}'s `on_substep_end`"
        return self._find_override(*_METHODS_THAT_SEE_MICRO_BATCHES)

    # 6. Loss: `_compute_loss` is at the top. This is its forward pass

    def _get_per_token_logps_and_entropies(self, model: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
        with self._forward.through(model, self._find_override(SCORING_METHOD)) as forward:
            results = super()._get_per_token_logps_and_entropies(forward, *args, **kwargs)
        # The LM head may lie on another device than the batch.
        return tuple(part.to(self.accelerator.device) if torch.is_tensor(part) else part for part in results)

    # Set-up and small helpers

    def __init__(
        self,
        model: str | PreTrainedModel | PeftModel,
        reward_funcs: Callable[..., Any] | str | PreTrainedModel | list[Any] | None = None,
        args: VLNormGRPOConfig | None = None,
        train_dataset: Dataset | IterableDataset | None = None,
        eval_dataset: Dataset | IterableDataset | dict[str, Dataset | IterableDataset] | None = None,
        processing_class: PreTrainedTokenizerBase | ProcessorMixin | None = None,
        reward_processing_classes: PreTrainedTokenizerBase | list[PreTrainedTokenizerBase] | None = None,
        callbacks: list[TrainerCallback] | None = None,
        optimizers: tuple[Any, Any] = (None, None),
        quantization_config: BitsAndBytesConfig | None = None,
        peft_config: PeftConfig | None = None,
        tools: list[Callable[..., Any]] | None = None,
        rollout_func: Callable[..., Any] | None = None,
        environment_factory: Callable[[], Any] | dict[str, Callable[[], Any]] | None = None,
        **kwargs: Any,
    ) -> None:
        arguments = {
            "train_dataset": train_dataset,
            "eval_dataset": eval_dataset,
            "processing_class": processing_class,
            "reward_processing_classes": reward_processing_classes,
            "callbacks": callbacks,
            "optimizers": optimizers if any(optimizers) else None,
            "quantization_config": quantization_config,
            "peft_config": peft_config,
            "tools": tools,
            "rollout_func": rollout_func,
            "environment_factory": environment_factory,
        }
        # A base class that is listed after this one may take fewer arguments than `GRPOTrainer`.
        given = {name: value for name, value in arguments.items() if value is not None}
        super().__init__(model, reward_funcs, args, **given, **kwargs)

    @property
    def loss_type(self) -> str:
        """The per-token objective under one of TRL's names, so that code written for TRL can read it."""
        return loss.trl_loss_type(self.args)

    @loss_type.setter
    def loss_type(self, name: str) -> None:
        self.args.loss_type = name

    def _find_override(self, *methods: str) -> str | None:
        """Name the first of these methods that a user has overridden or patched, in any way."""
        name = replaced_method(self, methods, VLNormGRPOTrainer.__mro__)
        return name and f"your own `{name}`"

    @property
    def _mode(self) -> str:
        return "train" if self.model.training else "eval"

    def _record(self, metrics: dict[str, float]) -> None:
        """Add to the metrics that TRL averages at the next log."""
        record(self._metrics[self._mode], metrics)
