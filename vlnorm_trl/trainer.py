"""`GRPOTrainer` with selectable loss aggregation.

The class has four sections:

- The method: `response_advantages`, `response_weights` and `_compute_loss`.
- `__init__`, which builds the parts that `parts.py` declares.
- One step in order. Its stages are numbered as in docs/architecture.md: sample, score, filter, weigh, plan, loss.
- Evaluation, and the public methods that sample and score outside a step.

A name with one underscore is TRL's. Our own helpers have two, so Python keeps them apart from a subclass's names.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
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
from trl import GRPOTrainer

from . import batches, refusals
from .batches import LOSS_SCALE, MADE_WEIGHTS, WEIGHED_LENGTHS, WEIGHTS, Batch, Row, loss_lengths
from .config import VLNormGRPOConfig
from .evaluation.evaluator import Evaluator
from .evaluation.sets import Evaluation, question_count, split_sets
from .evaluation.table import table_row
from .lifecycle import RunLifecycle, given
from .parts import Parts, question_logs
from .policy import reference, repairs
from .policy.learning import LearningChecks
from .policy.saved_adapter import SavedAdapter
from .prefixes.models import rope_limit
from .prefixes.sharing import PrefixSharing
from .publishing.publisher import Publisher
from .ranks import Ranks, reshard
from .runs import machine
from .runs.checkpoints import Checkpoints
from .runs.clock import Clock
from .runs.completion_logs import CompletionLogs
from .runs.gradient_guard import GradientGuard
from .runs.prompt_loading import PromptLoading
from .runs.quantized_on_cpu import keep_4bit_weights_unpacked
from .sampling import stop_rules, surprise
from .sampling.recording import MakeBatch, Recording, RolloutRecorder
from .sampling.responses import Ids, to_columns
from .sampling.rollouts import Rollout, distinct_names, model_tokens
from .sampling.rounds.choosing import ChosenGroups, Rounds
from .sampling.sampler import Sampler, options_to_start_engine
from .sampling.sampler_check import SamplerCheck
from .sampling.stop_rules import StopRules
from .sampling.surprise import SurpriseMonitor
from .sampling.texts import (
    runs_by_start_token,
    still_thinking,
    turn_options,
    with_last_message_open,
    with_special_tags,
)
from .sampling.vllm import engine_options
from .sampling.vllm.engine import Engine
from .scores import task_scores
from .scoring.advantages import checked_advantages, gather_advantages, has_no_signal
from .scoring.scorer import Scorer
from .scoring.task_rewards import TaskRewards
from .trl_internals import run_patches, state, swaps, vllm_patches
from .trl_internals.hub_kernels import with_training_kernels
from .trl_internals.interception import intercept
from .trl_internals.metrics import Metrics, record, taken_metrics
from .trl_internals.overrides import ReliesOn, find_override
from .trl_internals.ownership import is_the_librarys, runs_as_shipped
from .update import loss
from .update.forward import Forward
from .update.loss import AuxiliaryLosses, WatchedBatch
from .update.step import PackedMicroBatch, StepPlan, Update
from .update.step_meter import StepMeter
from .weights import aggregation_weights, weight_metrics


class VLNormGRPOTrainer(RunLifecycle):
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
        compute_metrics (`Callable`, *optional*):
            Gives an evaluation metrics of your own. It is called like a reward function, once for each whole set, and
            also gets `rewards`, a list for each reward function by name. It returns a dict of numbers.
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

    eval_samples: dict[str, list[Row]]  # the latest evaluation's responses, by set
    __advantages_being_weighed: torch.Tensor | None = None
    __watched_batch: WatchedBatch | None = None

    # The method: an advantage (stage 2) and a weight (stage 4) for each response, which the loss applies (stage 6)

    def response_advantages(self, rewards: torch.Tensor, group_size: int, advantages: torch.Tensor) -> torch.Tensor:
        """Return the advantage of each response. By default these are TRL's.

        Override this to use a baseline of your own. It is called once for each generation batch that is trained on.
        Every rank calls it with the same arguments, which cover all N responses. No speed-up is turned off.

        Args:
            rewards (`torch.Tensor` of shape `(N, reward functions)`):
                Each function's reward, before `reward_weights`. It is NaN where a function returned `None`.
            group_size (`int`):
                Each run of this many responses shares a prompt.
            advantages (`torch.Tensor` of shape `(N,)`):
                TRL's advantages. In a group of equal rewards they are exactly 0.

        Returns:
            `torch.Tensor` of shape `(N,)`: Finite advantages. A response with 0 is skipped, unless `beta` is above 0.

        Example:

        ```python
        class OnlyPositiveTrainer(VLNormGRPOTrainer):
            def response_advantages(self, rewards, group_size, advantages):
                return advantages.clamp(min=0)
        ```
        """
        return advantages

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
            advantages=self.__advantages_being_weighed if advantages is None else advantages,
        )

    def _compute_loss(self, model: torch.nn.Module, inputs: Batch) -> torch.Tensor:
        """Stage 6: make TRL's loss give each response of this micro-batch its weight x_i.

        TRL's objectives are linear in a positive scale on the advantage, and its KL term is linear in β. So both are
        scaled by x_i times whatever TRL will divide by. Its entropy bonus and router loss are means, and follow the
        batch's loss scale.
        """
        parts = self._vlnorm
        if isinstance(inputs, PackedMicroBatch):  # no user code has seen it, so no mask has been edited
            weights = inputs[WEIGHTS]
        else:
            weights = loss.current_weights(inputs, self.args, parts.ranks.warn_once)
        inputs = {"num_items_in_batch": torch.ones(()), **inputs}  # it cancels, so a batch need not have one
        micro_batches = parts.ranks.count * (self.args.steps_per_generation if self.model.training else 1)
        scale = weights * loss.trl_divisor(inputs, self.loss_type, micro_batches, self.max_completion_length)
        advantages = loss.cut_to_width(inputs["advantages"], inputs)
        advantages = advantages * loss.by_row(scale, like=advantages)
        is_trls = is_the_librarys(super()._compute_loss, "_compute_loss")
        with ExitStack() as stack:
            stack.enter_context(parts.learning_checks.watching_first_loss(self.model))
            stack.enter_context(swaps.scaled_term(self, "beta", scale[:, None], is_trls))
            if parts.auxiliary_losses.are_scaled and LOSS_SCALE in inputs:
                has_bonus = is_trls and self._entropy_bonus_enabled and not self.use_adaptive_entropy
                stack.enter_context(swaps.scaled_term(self, "entropy_coef", inputs[LOSS_SCALE], has_bonus))
                if self.aux_loss_enabled:
                    stack.enter_context(swaps.scaled_term(self, "router_aux_loss_coef", inputs[LOSS_SCALE], is_trls))
            logps_and_entropies = stack.enter_context(swaps.logps_and_entropies_of_loss(self, is_trls))
            value = super()._compute_loss(model, {**inputs, "advantages": advantages})
        if self.model.training:
            parts.learning_checks.check_loss(value)
            step, is_last = self.state.global_step, self.accelerator.sync_gradients
            record(
                state.metrics(self), parts.sampler_check.add_on_all_ranks(inputs, logps_and_entropies, step, is_last)
            )
        return value

    @property
    def loss_type(self) -> str:
        """The per-token objective under one of TRL's names, so that code written for TRL can read it."""
        return loss.trl_loss_type(self.args)

    @loss_type.setter
    def loss_type(self, name: str) -> None:
        self.args.loss_type = name

    # The parts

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
        compute_metrics: Callable[..., Mapping[str, float]] | None = None,
        **kwargs: Any,
    ) -> None:
        if args is None:
            name = model if isinstance(model, str) else model.config.name_or_path
            args = VLNormGRPOConfig(f"{name.split('/')[-1]}-GRPO")
        arguments = kwargs | given(
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=processing_class,
            reward_processing_classes=reward_processing_classes,
            callbacks=callbacks,
            optimizers=optimizers if any(optimizers) else None,
            quantization_config=quantization_config,
            peft_config=peft_config,
            tools=tools,
            rollout_func=rollout_func,
            environment_factory=environment_factory,
        )

        # Before the model loads: what can be refused, and the parts that another class's `__init__` may reach.
        self._vlnorm = parts = Parts()
        parts.find_override = partial(find_override, self, VLNormGRPOTrainer.__mro__)
        refusals.check_before_loading(args, arguments, parts.find_override)
        engine_options.prepare_segments(args)
        machine.fit_to_machine(args, loads_a_model=isinstance(model, str) or args.beta != 0)
        self.args = args
        self.eval_samples = {}
        parts.prompt_loading = PromptLoading(args)
        parts.completion_logs = CompletionLogs()
        parts.clock = Clock()
        parts.step_meter = StepMeter()
        parts.publisher = Publisher(args, lambda message: parts.ranks.warn_once(message))

        # TRL loads the model, and starts vLLM.
        def with_our_options(trl_options: dict[str, Any]) -> dict[str, Any]:
            has_reference, questions = self.ref_model is not None, question_count(eval_dataset)
            return options_to_start_engine(trl_options, args, self.accelerator, self.model, has_reference, questions)

        repairs.unfreeze_lone_adapter(model, is_main_rank=args.process_index == 0)
        adapter_weights = {name: p.data for name, p in model.named_parameters()} if isinstance(model, PeftModel) else {}
        reward_count = len(reward_funcs) if isinstance(reward_funcs, list) else int(reward_funcs is not None)
        starts_vllm = args.use_vllm and args.vllm_mode == "colocate"
        is_trls_init = is_the_librarys(super().__init__, "__init__")
        with (
            vllm_patches.engine_started_with(with_our_options) if starts_vllm else nullcontext(),
            run_patches.without_jit_checkpoints(args),
            reference.made_from(model, args.beta != 0, peft_config is not None, is_trls_init),
        ):
            super().__init__(model=model, reward_funcs=reward_funcs, args=args, **arguments)
        self.compute_metrics: Any = compute_metrics or self.compute_metrics
        parts.ranks = ranks = Ranks(self.accelerator)
        self.__adjust_loaded_model(adapter_weights)
        refusals.check_loaded_model(args, self.model, self.accelerator.parallelism_config)
        parts.learning_checks = LearningChecks(args, self.accelerator, ranks, self._tokenizer)
        parts.saved_adapter = SavedAdapter(self.model, ranks, self._tokenizer)
        parts.prefix_sharing = PrefixSharing(self.model, args, self._is_vlm)

        # From rollouts to a gradient
        pad_id = self._tokenizer.pad_token_id
        parts.forward = Forward(self.model, args, self.accelerator, ranks, pad_id, self._is_vlm, parts.prefix_sharing)
        parts.update = Update(args, self.accelerator, ranks, parts.forward, rope_limit(self.model))
        parts.auxiliary_losses = AuxiliaryLosses(args)

        # From prompts to scored rollouts. What a subclass may still change is handed over as a function.
        self.reward_func_names: list[str] = distinct_names(self.reward_func_names)  # TRL logs rewards by name
        of_environments = range(reward_count, len(self.reward_func_names) if self.environment_factories else 0)
        parts.task_rewards = TaskRewards(args, self.reward_func_names, of_environments, ranks.warn_once)
        parts.scorer = Scorer(ranks, self.reward_func_names, parts.task_rewards.of_several_tasks)
        engine = None
        if self.use_vllm:
            stop_rules.translate_for_vllm(self.vllm_generation.generation_kwargs, self.model.generation_config)
            engine = Engine(self.vllm_generation, args, ranks, lambda: (self.state.global_step, self.model.training))
        else:
            stop_rules.translate_for_transformers(
                self.generation_kwargs, self.generation_config, self.model.generation_config
            )
        parts.sampler = Sampler(
            args,
            ranks,
            engine,
            parts.prefix_sharing,
            stop_rules=self.__stop_rules,
            text_turn=self.__text_turn,
            tokenize=lambda rows: self._tokenize_prompts([row["prompt"] for row in rows])[0],
        )
        parts.recording = Recording(
            ranks,
            self.accelerator,
            parts.find_override,
            intercept=partial(intercept, self),
            stop_rules=self.__stop_rules,
            logged_columns=self._pending_extra_logs,
            after_sampling=self.__check_forward,
            score=self.__score,
            after_scoring=self.__with_advantages,
            any_rank_reads_sampler_logps=self.__any_rank_reads_sampler_logps,
        )
        is_inside_a_batch = partial(state.is_inside_a_batch, self)
        parts.rounds = Rounds(
            args, ranks, parts.sampler, parts.recording, lambda: self.train_dataset, is_inside_a_batch
        )
        parts.evaluator = Evaluator(args, parts.sampler, parts.recording, partial(swaps.around_prediction_steps, self))
        speculates = parts.sampler.speculates_on_any_rank()
        parts.sampler_check = SamplerCheck(
            SurpriseMonitor(args, ranks, speculates, surprise.rounding_allowance(args, self.model)),
            parts.find_override,
            intended_differences=self.__intended_sampler_differences,
            keep_rate=parts.rounds.keep_rate,
        )

        # The run around them
        parts.gradient_guard = GradientGuard(args, ranks.warn)
        parts.checkpoints = Checkpoints(
            args,
            self.accelerator,
            ranks,
            parts=[parts.task_rewards, parts.rounds, parts.auxiliary_losses, parts.gradient_guard, parts.clock],
            reference=lambda: self.ref_model,
            is_inside_a_batch=is_inside_a_batch,
        )

    def __adjust_loaded_model(self, adapter_weights: dict[str, torch.Tensor]) -> None:
        """`adapter_weights` are those of a `PeftModel` as it was given, before TRL may have cast them."""
        if not self.is_deepspeed_enabled:  # which keeps float32 weights of its own
            repairs.keep_adapters_in_float32(self.model, adapter_weights, self.is_fsdp_enabled)
        if self.beta != 0 and isinstance(self.model, PeftModel):
            reference.match_reference_adapter(self.model)
        for model in (self.model, self.ref_model):
            if model is not None:
                keep_4bit_weights_unpacked(model)
                if self.args.disable_dropout:
                    repairs.disable_all_dropout(model)
        if self.is_fsdp_enabled:  # or every device would hold unsharded gradients until a step's last micro-batch
            self.accelerator.gradient_state.plugin_kwargs["sync_each_batch"] = True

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
        parts = self._vlnorm
        with parts.step_meter.timing("update", starts_the_clock=True):
            plan = parts.step_plan
            if plan is None or plan.step != self.state.global_step:
                plan = parts.step_plan = self.__begin_step()
            if plan.packs_rows:
                value = self.__packed_micro_step(plan, model, inputs, num_items_in_batch)
            else:
                value = self.__unpacked_micro_step(model, inputs, num_items_in_batch)
        if self.accelerator.sync_gradients:
            if self.args.sync_ref_model:  # TRL is about to mix the policy's shards into the reference's
                reshard(self.ref_model)
            saved, tokens = map(sum, zip(*gather_object([parts.prefix_sharing.take_counts()]), strict=True))
            record(self._metrics["train"], parts.step_meter.take_metrics() | {"shared_tokens": saved / max(1, tokens)})
        return value

    def __begin_step(self) -> StepPlan:
        parts = self._vlnorm
        parts.prefix_sharing.take_counts()  # an evaluation's
        return parts.update.decide(
            self.state.global_step,
            reason_against_packing=self.__reason_against_packing(),
            reason_against_deferring=parts.find_override(ReliesOn.SKIPPING_LOGPS),
            has_kl=self.beta != 0,
        )

    def __packed_micro_step(
        self, plan: StepPlan, model: torch.nn.Module, inputs: list[Row], num_items_in_batch: Any
    ) -> torch.Tensor:
        """Hold TRL's micro-batch back. At the step's last one, pack all their rows anew and run them."""
        model.train()
        if callable(getattr(self.optimizer, "train", None)):
            self.optimizer.train()
        micro_batch = self._prepare_inputs(inputs)  # stages 1 to 4, if a new batch is due
        self._step += 1
        forward_and_backward = partial(Trainer.training_step, self, model, num_items_in_batch=num_items_in_batch)
        return self._vlnorm.update.step(plan, micro_batch, model, forward_and_backward, self._metrics["train"])

    def __unpacked_micro_step(self, model: torch.nn.Module, inputs: list[Row], num_items_in_batch: Any) -> torch.Tensor:
        """Run TRL's micro-batch as it is, and at once."""
        step_times = list(self._metrics["train"].get("step_time", ()))
        value = super().training_step(model, inputs, num_items_in_batch)
        self._metrics["train"]["step_time"] = step_times  # we log that one ourselves, with its parts
        if self.__watched_batch is not None:
            self.__watched_batch.warn_unless_read(self._vlnorm.ranks.warn_once)
        return value

    def _prepare_inputs(self, generation_batch: Any) -> Batch:
        """Return the next micro-batch. TRL makes a generation batch when it needs one, and cuts it up."""
        if isinstance(generation_batch, PackedMicroBatch):
            return generation_batch
        parts = self._vlnorm
        plan = parts.step_plan if self.model.training else None
        if self.model.training:
            state.restore_step_count(self)
            self._buffered_inputs = parts.checkpoints.take_loaded_micro_batches() or self._buffered_inputs

        is_new = state.needs_a_batch(self)
        defers_old_logps = plan is not None and plan.defers_old_logps
        with (
            parts.step_meter.timing("sampling"),
            swaps.batch_made_by(
                self,
                partial(self.__make_generation_batch, skip_logps=defers_old_logps, is_read=False),
                is_required=is_new and runs_as_shipped(self, "_prepare_inputs"),
            ),
        ):
            inputs = super()._prepare_inputs(generation_batch)
        if not parts.forward.findings.is_checked:  # the batch came from a checkpoint, or from a subclass's own sampling
            self.__check_forward(*batches.unpadded(inputs))
        if plan and defers_old_logps and is_new:
            first = self._step % self.args.steps_per_generation
            score = partial(self._get_per_token_logps_and_entropies, self.model)
            parts.update.fill_in_old_logps(plan, self._buffered_inputs, first, score)
        if self.model.training and self.__watched_batch is None and parts.find_override(ReliesOn.LOSS_READS_WEIGHTS):
            inputs = self.__watched_batch = WatchedBatch(inputs)
        return inputs

    def __make_generation_batch(
        self, make_batch: MakeBatch, inputs: list[Row], skip_logps: bool = False, is_read: bool = True
    ) -> Batch:
        """Stages 1 to 4, for training and for evaluation. Every batch that reaches a loss is made here.

        `make_batch` samples and scores. It is TRL's method, inside any overrides that have not been entered yet.
        """
        parts = self._vlnorm
        chosen, recorder = ChosenGroups(inputs), parts.recording.take_offered()  # an evaluation offers one
        if recorder is None:
            if self.model.training and parts.rounds.are_in_use:
                chosen = self.__choose_groups()  # its rounds sample and score, and what they kept is replayed below
            recorder = parts.recording.new_recorder(
                replay=chosen.rollouts,
                sampled_ahead=chosen.sampled_ahead,
                skip_logps=skip_logps,
                with_sampler_logps=is_read or self.__any_rank_reads_sampler_logps(),
                is_read=is_read or bool(parts.find_override(ReliesOn.TRLS_ADVANTAGES)),
                is_trained_on=self.model.training,
            )
        batch = parts.recording.batch_through_overrides(make_batch, chosen.rows, recorder)
        if recorder.replay:
            refusals.check_replayed_advantages(batch, recorder.advantages, parts.scorer.override_keeps_rewards)
        batch = self.__weigh(batch)
        record(state.metrics(self), weight_metrics(self.accelerator.gather(batch[WEIGHTS])))
        if not self.model.training:
            return batch
        step = self.state.global_step
        return parts.sampler_check.with_sampling_step(batch, step, recorder.recorded, chosen.stale_tokens)

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        """TRL's stages 1 and 2. A subclass's edits come after this returns."""
        if self._vlnorm.recording.current is None:  # as from a copy of TRL's `_prepare_inputs`, in place of ours
            return self.__make_generation_batch(self.__batch_by_trl, inputs)
        batch = self.__batch_by_trl(inputs)
        if self._vlnorm.ranks.no_rank_objects(self._vlnorm.find_override(ReliesOn.WEIGHING_ONCE)):
            return batch
        return self.__weigh(batch)  # for an override that reads or scales the weights. They are made again after it

    def __batch_by_trl(self, rows: list[Row]) -> Batch:
        recording = self._vlnorm.recording
        assert recording.current
        return recording.batch_under(recording.current, super()._generate_and_score_completions, rows)

    # 1. Sample

    def _generate(self, prompts: list[Any]) -> Any:
        output = super()._generate(prompts)
        rules = self.__stop_rules()
        if rules.go_beyond_trl:  # TRL has logged the responses that ended at a stop as truncated
            completions, tool_masks = output[1], output[2] or [None] * len(output[1])
            local = [
                (model_tokens(*pair), rules.is_truncated(pair[0])) for pair in zip(completions, tool_masks, strict=True)
            ]
            for name, value in stop_rules.truncation_metrics(gather_object(local)).items():
                state.metrics(self)[name][-1] = value
        return *output[:3], with_special_tags(output[3], output[1], self._tokenizer, self.eos_token_ids), *output[4:]

    def _tokenize_prompts(self, prompts: list[Any]) -> Any:
        tokenize = super()._tokenize_prompts
        with swaps.rendering_with(self.processing_class, with_last_message_open):
            parts = [tokenize(run) for run in runs_by_start_token(prompts, self._tokenizer.bos_token)]
        return [ids for prompt_ids, _ in parts for ids in prompt_ids], parts[0][1]  # only messages have images

    def _generate_single_turn(self, prompt_ids: list[Ids], *args: Any, **kwargs: Any) -> Any:
        self._vlnorm.learning_checks.check_overflow(self.model)
        trl_turn = super()._generate_single_turn

        def turn(prompts: list[Ids]) -> Any:
            return trl_turn(prompts, *args, **kwargs)

        sampler, recorder = self._vlnorm.sampler, self._vlnorm.recording.current
        if self.use_vllm:
            responses = sampler.with_vllm(turn, prompt_ids, recorder)
        else:
            stays_sharded = self._dist.is_fsdp or (self._dist.is_zero3 and not self.args.ds3_gather_for_generation)
            # Images belong to the whole batch, and a tool's turn has another number of rows on each rank.
            may_split = not (self._is_vlm or self.tools or self.use_transformers_continuous_batching)
            is_trls = is_the_librarys(trl_turn, "_generate_single_turn")
            calls_generate = is_trls and not (self.use_transformers_continuous_batching or self.args.torch_compile)
            responses = sampler.with_transformers(
                turn, prompt_ids, self.model, stays_sharded, may_split, calls_generate
            )
        ids, logprobs, candidates = to_columns(responses)
        if recorder:
            recorder.samples += ids
        return ids, logprobs, candidates

    def __text_turn(self, prompt_ids: list[Ids], num_generations: int) -> Any:
        return super()._generate_single_turn(prompt_ids, None, num_generations)  # without images

    def __stop_rules(self) -> StopRules:
        settings = getattr(getattr(self, "vllm_generation", self), "generation_kwargs", {})
        return StopRules.from_settings(settings, self._tokenizer, self.eos_token_ids)

    def __any_rank_reads_sampler_logps(self) -> bool:
        if not self.use_vllm:
            return False
        loss_reads_them = self.vllm_importance_sampling_correction or self.off_policy_mask_threshold is not None
        if loss_reads_them or self.rollout_func:
            return True
        return not self._vlnorm.ranks.no_rank_objects(self._vlnorm.find_override(ReliesOn.SKIPPING_SAMPLER_LOGPS))

    def __intended_sampler_differences(self) -> list[str]:
        override = self._vlnorm.find_override(ReliesOn.OUR_FORWARD_PASS)
        differences = {
            "`rollout_func`": self.rollout_func,
            "a replaced `generate`": "generate" in vars(self.model),
            "a model whose output depends on its padding": self._vlnorm.forward.findings.depends_on_padding,
            str(override): override,
        }
        ours = [name for name, applies in differences.items() if applies]
        return ours + surprise.other_intended_differences(self.args, self.model)

    # 2. Score

    def _calculate_rewards(
        self, inputs: list[Row], prompts: Any, completions: Any, completion_ids_list: Any
    ) -> torch.Tensor:
        parts = self._vlnorm
        if self.model.training:  # every row that is trained on comes here, whoever drew it
            for question_log in question_logs(self.callback_handler.callbacks):
                question_log.note_questions(inputs)
        thinking = still_thinking(prompts, completion_ids_list, self.__render_prompt, self._tokenizer)
        offered = {"starts_in_think": thinking} if any(thinking) else {}
        with parts.scorer.scoring(self.reward_funcs), swaps.rewards_called_by(self, parts.scorer.result, offered):
            rewards = super()._calculate_rewards(inputs, prompts, completions, completion_ids_list)
        on_host = rewards.cpu()
        parts.task_rewards.learn_from(on_host)
        if self.model.training and (self.task_scores(on_host) > 0).any():
            parts.task_rewards.anything_solved = True
        return rewards

    def __render_prompt(self, messages: list[Any]) -> str:
        if not (self.chat_template or self.processing_class.chat_template):  # a `rollout_func` has its own way
            return ""
        options = {"chat_template": self.chat_template, **turn_options(messages), **self.chat_template_kwargs}
        return self.processing_class.apply_chat_template(messages, tokenize=False, **options)

    def __score(self, calculate_rewards: Callable[[], torch.Tensor]) -> torch.Tensor:
        """Around the outermost `_calculate_rewards`."""
        parts = self._vlnorm
        is_watched = self.args.dynamic_sampling and parts.find_override(ReliesOn.REPLAYING_REWARDS)
        with parts.step_meter.timing("rewards"):
            return parts.scorer.outermost(calculate_rewards, vars(self) if is_watched else None)

    def __with_advantages(self, batch: Batch, recorder: RolloutRecorder, is_trls: bool) -> Batch:
        """Unless `is_trls`, another class has had the batch since TRL, and may have changed its advantages."""
        parts, rewards = self._vlnorm, recorder.rewards
        group_size = self.num_generations if self.model.training else self.num_generations_eval
        if rewards is None or len(rewards) % group_size:  # that class has scored in its own way
            return batch
        are_summed = self.multi_objective_aggregation == "sum_then_normalize"
        no_signal = has_no_signal(rewards, self.reward_weights, group_size, are_summed)
        parts.scorer.explain_none(rewards, group_size)
        metrics = state.metrics(self)
        metrics["frac_reward_zero_std"][-1:] = [no_signal.float().mean().item()]
        shares = zip(self.reward_func_names, rewards.isnan().float().mean(0).tolist(), strict=True)
        record(metrics, {f"rewards/{name}/none_share": share for name, share in shares})

        device = self.accelerator.device
        if is_trls:
            batch["advantages"] = batch["advantages"].masked_fill(parts.ranks.local_slice(no_signal).to(device), 0)
        if recorder.is_trained_on and not parts.ranks.no_rank_objects(parts.find_override(ReliesOn.TRLS_ADVANTAGES)):
            returned = self.response_advantages(rewards.to(device, copy=True), group_size, gather_advantages(batch))
            advantages = checked_advantages(returned, rewards)
            state.replace_logged_advantages(self, advantages.tolist())
            batch["advantages"] = parts.ranks.local_slice(advantages).to(device)
        recorder.advantages = batch["advantages"].clone()
        return batch

    # 3. Filter

    def __choose_groups(self) -> ChosenGroups:
        parts, step = self._vlnorm, self.state.global_step
        refusals.check_prompt_order("Sampling in rounds", parts.find_override)  # a patch may come after `__init__`
        chosen = parts.rounds.choose_on_all_ranks(
            step, state.batch_counts(self), self._metrics["train"], self.sample_and_score, self.task_scores
        )
        if chosen.uninformative:
            wanted = len(chosen.groups)
            message = (
                f"Dynamic sampling found {wanted - chosen.uninformative} of {wanted} informative groups at step "
                f"{step}, and filled the batch with uninformative ones."
            )
            if not parts.task_rewards.anything_solved:
                message += " Nothing has been solved in this run: check the reward, the prompts and `solved_threshold`."
            parts.ranks.warn(message)
        return chosen

    # 4. Weigh

    def __weigh(self, batch: Batch) -> Batch:
        """Weights are made here, where the whole batch is known. `_compute_loss` sees one shuffled micro-batch."""
        local_lengths = loss_lengths(batch)
        earlier_lengths = batch.get(WEIGHED_LENGTHS, local_lengths)
        lengths, lengths_before_edits = self.accelerator.gather(torch.stack([local_lengths, earlier_lengths], 1)).T
        weights = loss.checked_weights(self.__all_weights(batch, lengths.contiguous()), lengths)
        batch = {**batch, LOSS_SCALE: (weights * lengths).sum()}
        weights = self._vlnorm.ranks.local_slice(weights)
        factor = loss.users_factor(batch, self.args.aggregation, lengths_before_edits.sum(), lengths.sum())
        return {**batch, WEIGHTS: weights * factor, MADE_WEIGHTS: weights.clone(), WEIGHED_LENGTHS: local_lengths}

    def __all_weights(self, batch: Batch, lengths: torch.Tensor) -> torch.Tensor:
        """Call `response_weights`. The advantages are gathered only if something will read them."""
        group_size = self.num_generations if self.model.training else self.num_generations_eval
        names_advantages = "advantages" in inspect.signature(self.response_weights).parameters
        override_asks = names_advantages and self._vlnorm.find_override(ReliesOn.NAMED_AGGREGATION)
        if self._vlnorm.ranks.no_rank_objects(override_asks or None) and self.args.aggregation != "balanced":
            return self.response_weights(lengths, group_size)
        advantages = gather_advantages(batch)
        self.__advantages_being_weighed = advantages  # for an override that calls `super()` without them
        try:
            return self.response_weights(
                lengths, group_size, **({"advantages": advantages} if names_advantages else {})
            )
        finally:
            self.__advantages_being_weighed = None

    # 5. Plan: `Update` skips rows and packs the rest, unless something needs TRL's micro-batches

    def __reason_against_packing(self) -> str | None:
        if self._entropy_bonus_enabled or self.aux_loss_enabled or self.top_entropy_quantile < 1:
            return "an entropy bonus, entropy quantile or router loss, which TRL computes for each micro-batch"
        if self._is_vlm:
            return "the vision-language model"
        for callback in self.callback_handler.callbacks:
            if getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end:
                return f"{type(callback).__name__}'s `on_substep_end`"
        return self._vlnorm.find_override(ReliesOn.PACKING)

    # 6. Loss: `_compute_loss` is at the top. This is its forward pass

    def _get_per_token_logps_and_entropies(self, model: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
        parts = self._vlnorm
        override = parts.find_override(ReliesOn.OUR_FORWARD_PASS)
        with parts.step_meter.timing("update"), parts.forward.through(model, override) as forward:
            if kwargs.get("batch_size") and kwargs.get("sampling_mask") is None and len(args) > 1 and not override:
                kwargs["batch_size"] = parts.forward.rows_at_once(model, args[0], args[1], kwargs["batch_size"])
            results = super()._get_per_token_logps_and_entropies(forward, *args, **kwargs)
        # The LM head may lie on another device than the batch.
        return tuple(part.to(self.accelerator.device) if torch.is_tensor(part) else part for part in results)

    def __check_forward(self, prompts: list[Ids], completions: list[Ids]) -> None:
        override = self._vlnorm.find_override(ReliesOn.OUR_FORWARD_PASS)
        self._vlnorm.forward.check_on_all_ranks(self.model, override, prompts, completions)

    # Evaluation

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: list[str] | None = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Sample `num_generations_eval` responses to each question, score them and log the result.

        Avg@k is the share of responses that are solved. Pass@k is the chance that at least one of k is. Each question
        counts once, whatever the batch size and the number of ranks. The responses stay in `trainer.eval_samples`.

        Args:
            eval_dataset (`datasets.Dataset`, `dict[str, datasets.Dataset]` or `str`, *optional*):
                One set, several named sets, or the name of one of the trainer's sets. The default is the trainer's
                `eval_dataset`.
            ignore_keys (`list[str]`, *optional*):
                Not used. It is there so that calls written for `Trainer.evaluate` work.
            metric_key_prefix (`str`, *optional*, defaults to `"eval"`):
                What the name of each metric starts with.

        Returns:
            `dict[str, float]`: `eval_avg@k`, `eval_pass@k` and TRL's metrics. A set named `math` also has its own, such
            as `eval_math_avg@k`. `compute_metrics` and `args.eval_group_by` add theirs.

        Example:

        ```python
        >>> metrics = trainer.evaluate({"puzzles": puzzles})
        >>> 0 <= metrics["eval_puzzles_avg@8"] <= 1
        True

        ```
        """
        if super().evaluate.__func__ is GRPOTrainer.evaluate:  # no base class that is listed after ours has one
            return self.__evaluate(eval_dataset, ignore_keys, metric_key_prefix)
        prefix = None if metric_key_prefix == "eval" else metric_key_prefix
        with run_patches.in_place_of_trls_evaluate(self, self.__evaluate):
            return super().evaluate(
                **given(eval_dataset=eval_dataset, ignore_keys=ignore_keys, metric_key_prefix=prefix)
            )

    def __evaluate(
        self, eval_dataset: Any = None, ignore_keys: list[str] | None = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        data = self.eval_dataset if eval_dataset is None else eval_dataset
        data = self.eval_dataset[data] if isinstance(data, str) else data
        group_size, batch_size = self.num_generations_eval, self.args.per_device_eval_batch_size
        sets = split_sets(data, group_size, batch_size, self._vlnorm.ranks)
        all_batches = [batch for one_set in sets.values() for batch in one_set.batches]
        prompts_are_known = not (self.tools or self.rollout_func or self.environment_factories)
        if override := self._vlnorm.find_override(ReliesOn.MAKING_EVAL_BATCHES):
            self._vlnorm.ranks.warn_once(
                f"Evaluation makes its own batches, so it ignores {override} and scores every question. To score only "
                "some, pass those as `eval_dataset`."
            )
        evaluation = Evaluation(
            self._vlnorm.ranks, group_size, self.args.eval_group_by, self.compute_metrics, self.__score_set
        )
        with self._vlnorm.evaluator.prepared_for(all_batches, group_size, prompts_are_known):
            metrics, self.eval_samples = evaluation.run(sets, are_named=isinstance(data, Mapping))
        metrics = {f"{metric_key_prefix}_{name}": value for name, value in metrics.items()}
        self.log(metrics)
        self.control: Any = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def __score_set(self, batches: list[list[Row]], questions: list[int]) -> tuple[list[Row], Metrics]:
        run_loop = partial(self.evaluation_loop, batches, "Evaluation", prediction_loss_only=True)
        with taken_metrics(self._metrics["eval"]) as of_this_set:
            output, rollouts = self._vlnorm.evaluator.record_set(batches, run_loop, self.sample_and_score)
        # What is left is TRL's running count of tokens, and whatever a subclass has logged beforehand.
        metrics = {name: values[-1] for name, values in self._metrics["eval"].items()} | of_this_set
        metrics |= {key.removeprefix("eval_"): value for key, value in output.metrics.items()}
        self._metrics["eval"].clear()
        rewards = torch.tensor([rollout.rewards for rollout in rollouts])
        self._vlnorm.task_rewards.explain_once(rewards, self.num_generations_eval)
        responses = zip(
            questions, rollouts, self.task_scores(rewards).tolist(), self.total_rewards(rollouts).tolist(), strict=True
        )
        return [table_row(*response, self.reward_func_names) for response in responses], metrics

    def prediction_step(
        self,
        model: torch.nn.Module,
        inputs: list[Row],
        prediction_loss_only: bool,
        ignore_keys: list[str] | None = None,
    ) -> tuple[torch.Tensor | None, None, None]:
        """Sample and score one batch of an evaluation. The Trainer calls this; override it to see each batch.

        Args:
            model (`torch.nn.Module`):
                The model being evaluated.
            inputs (`list[dict]`):
                This rank's rows, each repeated `num_generations_eval` times.
            prediction_loss_only (`bool`):
                Not used, as in `GRPOTrainer`.
            ignore_keys (`list[str]`, *optional*):
                Not used, as in `GRPOTrainer`.

        Returns:
            `tuple`: The batch's loss, then two times `None`. The loss is `None` too if `eval_loss` is off.

        Example:

        ```python
        class CountingTrainer(VLNormGRPOTrainer):
            def prediction_step(self, model, inputs, prediction_loss_only, ignore_keys=None):
                print(f"Evaluating {len(inputs)} rows")
                return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        ```
        """
        evaluator = self._vlnorm.evaluator
        if evaluator.score_if_loss_is_off(inputs, self.sample_and_score):
            return None, None, None
        with evaluator.recording_batch():
            return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys=ignore_keys)

    # Sampling and scoring outside a step

    def sample_and_score(self, rows: list[Row]) -> list[Rollout]:
        """Sample one response for each row and compute its rewards, without training on it.

        It uses the trainer's own sampler, tools and reward functions, and any override of them. Every rank must call
        it, with equally many rows. The responses count in no logged metric, and `log_completions` leaves them out.

        Args:
            rows (`list[dict]`):
                Rows like those of the training set. Repeat a row to get several responses to it. The rows of all ranks
                must number a multiple of `num_generations`, or of `num_generations_eval` while the model is in
                evaluation mode.

        Returns:
            `list[Rollout]`: This rank's responses with their rewards, in the order of `rows`.

        Example:

        ```python
        >>> rollouts = trainer.sample_and_score([puzzles[0]] * 8)
        >>> len(rollouts), rollouts[0].rewards in ([0.0], [1.0])
        (8, True)

        ```
        """
        recording = self._vlnorm.recording
        with ExitStack() as stack:
            recorder = recording.take_offered(by_sample_and_score=True)
            if recorder is None:  # the responses are the caller's own, and not those of a round or an evaluation
                recorder = recording.new_recorder(skip_logps=recording.all_ranks_can_skip_logps())
                stack.enter_context(taken_metrics(state.metrics(self)))
                stack.enter_context(self._vlnorm.completion_logs.discarding())
            if recording.current is None:
                recording.batch_through_overrides(self._generate_and_score_completions, rows, recorder)
            else:  # an override is asking, and must not be entered again
                recording.batch_under(recorder, super()._generate_and_score_completions, rows)
        return recorder.recorded

    def response_log_prob(self, rollout: Rollout) -> torch.Tensor:
        """Compute the log-probability of a response under the current model, at the sampling temperature.

        Args:
            rollout (`Rollout`):
                A response from `sample_and_score`.

        Returns:
            `torch.Tensor`: A scalar, the sum of log π over the tokens that the model wrote. It carries a gradient.

        Example:

        ```python
        >>> rollout = trainer.sample_and_score([puzzles[0]] * 8)[0]
        >>> log_prob = trainer.response_log_prob(rollout)
        >>> bool(log_prob < 0), log_prob.requires_grad
        (True, True)

        ```
        """
        generated = rollout.generated
        ids = torch.tensor([[*generated.prompt_ids, *generated.completion_ids]], device=self.accelerator.device)
        length = len(generated.completion_ids)
        with with_training_kernels(self.model) if torch.is_grad_enabled() else nullcontext():
            logps = self._get_per_token_logps_and_entropies(self.model, ids, torch.ones_like(ids), length)[0]
        return logps.sum() if generated.tool_mask is None else (logps * logps.new_tensor(generated.tool_mask)).sum()

    def task_scores(self, rewards: torch.Tensor) -> torch.Tensor:
        """Say from their rewards which responses are solved. Avg@k, Pass@k and dynamic sampling go by this.

        Args:
            rewards (`torch.Tensor` of shape `(..., reward functions)`):
                Each function's reward, or NaN where it returned `None`.

        Returns:
            `torch.Tensor` of shape `(...)`: 1 where the task's reward is above `solved_threshold` and 0 elsewhere. If
            that threshold is `None`, it is the reward itself. NaN stays NaN.

        Example:

        ```python
        >>> import torch

        >>> trainer.task_scores(torch.tensor([[1.0], [0.1]]))
        tensor([1., 0.])

        ```
        """
        return task_scores(self._vlnorm.task_rewards.of(rewards), self.args.solved_threshold)

    def total_rewards(self, rollouts: Sequence[Rollout]) -> torch.Tensor:
        """Sum each response's rewards under `reward_weights`, as TRL does before it computes advantages.

        Args:
            rollouts (`list[Rollout]`):
                Responses from `sample_and_score`.

        Returns:
            `torch.Tensor` of shape `(len(rollouts),)`: The sums. It is NaN for a response that no function scored.

        Example:

        ```python
        >>> trainer.total_rewards(trainer.sample_and_score([puzzles[0]] * 8)).shape
        torch.Size([8])

        ```
        """
        rewards = torch.tensor([rollout.rewards for rollout in rollouts])
        return (rewards * self.reward_weights).nansum(1).masked_fill(rewards.isnan().all(1), torch.nan)
