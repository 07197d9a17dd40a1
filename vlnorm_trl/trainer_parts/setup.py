"""Build the parts of a trainer around TRL's own set-up, and take them down again."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from accelerate.utils import gather_object
from peft import PeftModel
from transformers.trainer_utils import TrainOutput

from ..config import VLNormGRPOConfig
from ..errors import check_choice
from ..lifecycle import RunLifecycle
from ..runs import machine
from ..sampling import engine_memory, engine_options, evaluation, speculation, stop_rules
from ..sampling.engine import Engine
from ..sampling.rollouts import distinct_names
from ..sampling.surprise import SurpriseMonitor
from ..sampling.vllm_sampler import VLLMSampler
from ..scores import TaskRewards
from ..trl_internals import vllm_patches
from ..update.forward import Forward
from ..update.loss import WeightsWatch
from ..update.step import StepPlan, Update
from . import checks


class Setup(RunLifecycle):
    _engine: Engine | None = None
    _vllm: VLLMSampler | None = None
    _plan: StepPlan | None = None  # of the optimizer step under way

    def __init__(self, model: Any, reward_funcs: Any, args: VLNormGRPOConfig | None, **arguments: Any) -> None:
        if args is None:
            name = model if isinstance(model, str) else model.config.name_or_path
            args = VLNormGRPOConfig(f"{name.split('/')[-1]}-GRPO")
        checks.check_before_loading(args, arguments, self._find_override)
        engine_options.prepare_segments(args)
        machine.fit_to_machine(args, loads_a_model=isinstance(model, str) or args.beta != 0)
        self.args = args
        adapter_weights = {name: p.data for name, p in model.named_parameters()} if isinstance(model, PeftModel) else {}
        reward_count = len(reward_funcs) if isinstance(reward_funcs, list) else int(reward_funcs is not None)

        evaluation_questions = evaluation.question_count(arguments.get("eval_dataset"))
        with vllm_patches.engine_started_with(lambda options: self._engine_options(options, evaluation_questions)):
            super().__init__(model, reward_funcs, args, **arguments)

        if not self.is_deepspeed_enabled:  # which keeps float32 weights of its own
            machine.keep_adapters_in_float32(self.model, adapter_weights)
        if self.is_fsdp_enabled:  # or every device would hold unsharded gradients until a step's last micro-batch
            self.accelerator.gradient_state.plugin_kwargs["sync_each_batch"] = True
        checks.check_loaded_model(args, self.model)
        self.reward_func_names: list[str] = distinct_names(self.reward_func_names)  # TRL logs rewards by name
        self.task_rewards = self._choose_task_rewards(reward_count)
        self._set_up_sampling()
        pad_id = self._tokenizer.pad_token_id
        self._forward = Forward(self.model, args, self.accelerator, self._ranks, pad_id, self._is_vlm)
        self._update = Update(args, self.accelerator, self._ranks, self._forward)
        self._weights_watch = WeightsWatch()
        self._surprise = SurpriseMonitor(args, self._ranks, speculates=self._speculates_on_any_rank())

    def _engine_options(self, trl_options: dict[str, Any], evaluation_questions: int) -> dict[str, Any]:
        wanted = trl_options["gpu_memory_utilization"]
        share = engine_memory.fitted_share(wanted, self.args, self.accelerator, self.model, self.ref_model is not None)
        options = trl_options | {"gpu_memory_utilization": share}
        options = engine_options.engine_options(options, self.args, evaluation_questions)
        if options["gpu_memory_utilization"] == share != wanted and self.accelerator.is_main_process:
            engine_memory.say_lowered(wanted, share)
        return options

    def _choose_task_rewards(self, reward_count: int) -> TaskRewards:
        """TRL lists the rewards of environments after the `reward_count` that it was given."""
        names = self.reward_func_names
        named = [self.args.task_reward] if isinstance(self.args.task_reward, str) else self.args.task_reward or []
        for name in named:
            check_choice("task_reward", name, names)
        if named:
            return TaskRewards([names.index(name) for name in named], are_named=True)
        # An environment knows whether its task was solved. A function beside it may only judge the format.
        of_environments = range(reward_count, len(names)) if self.environment_factories else range(0)
        functions = [column for column in range(len(names)) if column not in of_environments]
        if of_environments and functions:
            self._ranks.warn_once(
                f"The environment's reward `{names[of_environments[0]]}` says what is solved, for Avg@k. To go by "
                f"`{names[0]}` or another reward, name it in `task_reward`."
            )
        return TaskRewards([*of_environments, *functions], are_named=False)

    def _set_up_sampling(self) -> None:
        models_config = self.model.generation_config
        if not self.use_vllm:
            stop_rules.translate_for_transformers(self.generation_kwargs, self.generation_config, models_config)
            return
        stop_rules.translate_for_vllm(self.vllm_generation.generation_kwargs, models_config)
        self._engine = Engine(
            self.vllm_generation, self.args, self._ranks, lambda: (self.state.global_step, self.model.training)
        )
        self._vllm = VLLMSampler(self._engine, self.args, self._ranks)

    def _speculates_on_any_rank(self) -> bool:
        if not self.use_vllm:
            return False
        if self.vllm_mode == "colocate":
            return bool(speculation.speculative_config(self.args.vllm_engine_kwargs))
        client = getattr(self.vllm_generation, "vllm_client", None)  # only the main rank has one
        return any(gather_object([bool(client and client.get_server_info().get("speculative_config"))]))

    def _engine_awake(self) -> AbstractContextManager[None]:
        return self._engine.awake() if self._engine else nullcontext()

    def train(
        self,
        resume_from_checkpoint: str | Path | bool | None = None,
        trial: Any = None,
        ignore_keys_for_eval: list[str] | None = None,
    ) -> TrainOutput:
        """Train the model, from the start or from a checkpoint.

        A new run refuses an `output_dir` that holds another run's checkpoints. With `args.enable_jit_checkpoint`, a
        SIGTERM makes the trainer finish its step, save it and return. `trainer.stopped` is then set.

        Args:
            resume_from_checkpoint (`str`, `Path` or `bool`, *optional*):
                The checkpoint to go on from. `True` takes the last complete one in `args.output_dir`.
            trial (`optuna.Trial` or `dict`, *optional*):
                The trial of a hyperparameter search, as in `Trainer.train`.
            ignore_keys_for_eval (`list[str]`, *optional*):
                Not used, as in `GRPOTrainer`.

        Returns:
            `transformers.trainer_utils.TrainOutput`: The last step, the mean loss and the closing metrics.

        Example:

        ```python
        output = trainer.train(resume_from_checkpoint=True)
        print(output.global_step)
        ```
        """
        self._plan = None
        if self._engine:
            self._engine.restart_seeds()
            # A checkpoint can be loaded at either end, while the step count, which tells TRL to sync vLLM, stays.
            self._last_loaded_step = -1
        output = super().train(resume_from_checkpoint, trial, ignore_keys_for_eval)
        if self._engine:
            self._last_loaded_step = -1
        return output

    def end(self) -> None:
        """Shut down vLLM and the process group, in the order that lets every rank exit cleanly.

        Call it on every rank, at the end of a script, once the results are saved. A failure is only logged. The
        trainer cannot be used afterwards.

        Returns:
            `None`

        Example:

        ```python
        trainer.train()
        trainer.save_model()
        trainer.end()
        ```
        """
        steps = [self._engine.shut_down] if self._engine else []
        self._engine = self._vllm = None
        self._ranks.end(*steps)
