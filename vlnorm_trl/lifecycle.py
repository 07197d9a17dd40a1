"""The Trainer's hooks for a run: its start and end, prompts, logs, checkpoints and uploads.

Each hook hands the work to a part. Nothing here touches the loss, or calls a method that only `trainer.py` defines.
"""

import math
import shutil
import signal
from collections.abc import Sized
from contextlib import nullcontext
from functools import partial, wraps
from pathlib import Path
from typing import Any, ClassVar

import torch
from accelerate.utils import is_peft_model
from transformers import BitsAndBytesConfig
from transformers.trainer_utils import TrainOutput
from trl import GRPOTrainer

from . import refusals
from .config import VLNormGRPOConfig
from .errors import InputError, Stopped, nearest, stepping_aside
from .parts import Parts, question_logs
from .policy.adapter_record import RECORD_FILE
from .publishing import hub, publisher, upload
from .publishing.hub import BIBTEX, PAPER_ID, PAPER_TITLE
from .publishing.publisher import CardOptions, TrainedModel
from .runs import best_checkpoint, resume
from .runs.run_folder import INCOMPLETE_MARKER, QUANTIZATION_FILE
from .runs.stopping import STOP_REQUEST
from .trl_internals import run_patches, state
from .trl_internals.cards import card_by_trl, uploading_with
from .trl_internals.overrides import ReliesOn


class RunLifecycle(GRPOTrainer):
    """The base class of `VLNormGRPOTrainer`, which builds the parts.

    Attributes:
        stopped (`Stopped` or `None`):
            Set if a signal ended the last `train()`. As text, it says where the run is saved.
    """

    args: VLNormGRPOConfig
    stopped: Stopped | None = None
    _vlnorm: Parts
    _buffered_inputs: Any  # TRL's micro-batches of the generation batch in training

    _name = "VL Norm GRPO"
    _tag_names: ClassVar = ["trl", "grpo", "vlnorm-trl"]
    _paper: ClassVar = {"title": PAPER_TITLE, "id": PAPER_ID, "citation": BIBTEX}

    # Starting, stopping and ending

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
        parts = self._vlnorm
        self.stopped = parts.ranks.common_error = None
        if isinstance(self.train_dataset, Sized) and not parts.find_override(ReliesOn.DRAWING_PROMPTS):
            refusals.check_enough_rows(self.args, len(self.train_dataset), "`train_dataset`")
        if self.args.push_to_hub and self.args.hub_private_repo:
            with parts.ranks.raising_together(), stepping_aside("the early check that the repository is private"):
                if self.is_world_process_zero():  # each upload checks again
                    hub.check_private(self.hub_model_id, self.args.hub_token)
        parts.learning_checks.before_training(self.model)
        parts.saved_adapter.warn_of_what_will_be_lost(self.model)
        with STOP_REQUEST.on(*[signal.SIGTERM] if self.args.enable_jit_checkpoint else []):
            checkpoint = parts.checkpoints.start_run(
                resume_from_checkpoint, parts.saved_adapter.check_checkpoint_on_all_ranks
            )
            if not parts.checkpoints.loaded_micro_batches:
                parts.rounds.put_batch_back()
            parts.step_plan = None
            parts.sampler.restart_seeds()
            state.start_counting_steps(self)
            state.mark_vllm_weights_stale(self)
            arguments = given(
                resume_from_checkpoint=checkpoint and str(checkpoint),
                trial=trial,
                ignore_keys_for_eval=ignore_keys_for_eval,
            )
            try:
                with run_patches.without_eval_on_start(self.args) if checkpoint else nullcontext():
                    return super().train(**arguments)
            except Stopped as stopped:  # past the Trainer's own ending, which may delete all but the best checkpoint
                self.stopped = stopped
                self.is_in_train = False
                self.callback_handler.on_train_end(self.args, self.state, self.control)
                return TrainOutput(self.state.global_step, math.nan, {})
            finally:
                state.mark_vllm_weights_stale(self)  # the best checkpoint may have been loaded

    def _maybe_log_save_evaluate(
        self, tr_loss: Any, grad_norm: Any, model: Any, trial: Any, *args: Any, **kwargs: Any
    ) -> None:
        """After each step. If a stop was asked for, all ranks save that step, whatever the settings, and leave."""
        if self.control.should_log and not self.model.training:  # a callback has left it so. TRL logs by the mode
            self.model.train()
        super()._maybe_log_save_evaluate(tr_loss, grad_norm, model, trial, *args, **kwargs)
        number = STOP_REQUEST.all_ranks_signal()
        if not number or self.control.should_training_stop:
            return
        step = self.state.global_step
        checkpoint = Path(self._get_output_dir(trial), f"checkpoint-{step}")
        self.stopped = stopped = Stopped(
            f"Stopped by {signal.Signals(number).name} after step {step} of {self.state.max_steps}, which is saved in "
            f"{checkpoint}. To resume, run the same command with `--resume_from_checkpoint true`.",
            number,
        )
        self.__save_to_resume(model, trial)
        raise stopped

    def __save_to_resume(self, model: Any, trial: Any) -> None:
        """Save the last finished step, whatever the settings."""
        if self._vlnorm.checkpoints.exactly_resumable_step != self.state.global_step:
            with run_patches.saving_all_and_pushing_nothing(self.args):
                self._save_checkpoint(model, trial)
            self.callback_handler.on_save(self.args, self.state, self.control)
        self.accelerator.wait_for_everyone()  # a launcher ends the other ranks once one has left

    def _evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        """The Trainer would miss a wrong `metric_for_best_model` in the evaluation before training."""
        metrics = super()._evaluate(*args, **kwargs)
        wanted = (self.args.metric_for_best_model or "").removeprefix("eval_")
        names = [name.removeprefix("eval_") for name in metrics if name.startswith("eval_")]
        message = f"`metric_for_best_model` is `{wanted}`, which the evaluation does not give. {nearest(wanted, names)}"
        is_known = not wanted or wanted in names or not self.is_world_process_zero()
        self._vlnorm.ranks.raise_on_all_ranks(
            None if is_known else InputError(f"{message} It gives: {', '.join(names)}.")
        )
        return metrics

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
        self._vlnorm.ranks.end(self._vlnorm.sampler.shut_down, super().end)

    # Prompts

    def _get_dataloader(self, dataset: Any, *args: Any, **kwargs: Any) -> Any:
        get_dataloader = super()._get_dataloader
        return self._vlnorm.prompt_loading.loader(dataset, lambda rows: get_dataloader(rows, *args, **kwargs))

    def _get_train_sampler(self, dataset: Any = None) -> torch.utils.data.Sampler[int]:
        sampler = self._vlnorm.prompt_loading.index_sampler = super()._get_train_sampler(dataset)
        return sampler

    def _run_epoch(self, model: torch.nn.Module, epoch: int, *args: Any, **kwargs: Any) -> None:
        if self.state.global_step >= self.state.max_steps:  # resumed from the final checkpoint
            self.control.should_training_stop = True
            return
        self._vlnorm.prompt_loading.start_epoch(epoch)
        first_step = self.state.global_step
        try:
            super()._run_epoch(model, epoch, *args, **kwargs)
        except Exception as error:
            # As when a reward raises. The weights are those of the last finished step, and all ranks are here.
            if error is self._vlnorm.ranks.common_error and (self.state.global_step > first_step or epoch):
                self.__save_before_raising(model, kwargs.get("trial"))
            raise

    def __save_before_raising(self, model: torch.nn.Module, trial: Any) -> None:
        parts = self._vlnorm
        if self.model.training and parts.rounds.are_in_use:
            parts.rounds.undo_batch()
        self.__save_to_resume(model, trial)
        parts.ranks.warn(
            f"Step {self.state.global_step} is saved in {self._get_output_dir(trial)}. Once the error below is cured, "
            "resume with `resume_from_checkpoint` set to true."
        )

    # Steps whose gradient is not finite

    def _get_grad_norm(self, model: torch.nn.Module, grad_norm: Any = None) -> Any:
        """The Trainer calls this just before each optimizer step."""

        def skip_step() -> None:
            # Optimizers pass over parameters without a gradient. DeepSpeed and the fp16 scaler skip by themselves.
            if not self.is_deepspeed_enabled and self.accelerator.scaler is None:
                model.zero_grad(set_to_none=True)

        if not self._vlnorm.find_override(ReliesOn.BACKWARD_IN_EVERY_STEP):
            self._vlnorm.learning_checks.check_gradient(self.optimizer)
        grad_norm = super()._get_grad_norm(model, grad_norm=grad_norm)
        self._vlnorm.gradient_guard.check(grad_norm, self.state.global_step + 1, skip_step)
        return grad_norm

    # Logs

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.is_in_train:
            logs["train_seconds"] = self._vlnorm.clock.seconds()
        if "loss" in logs:
            logs["skipped_steps"] = self._vlnorm.gradient_guard.skipped_steps
        if "train_runtime" in logs:  # the summary of a run
            logs["anything_solved"] = int(self._vlnorm.task_rewards.anything_solved)
        if self.model.training:
            super().log(logs, start_time)
        elif self.args.log_completions and self._logs["prompt"]:
            with run_patches.completions_file_prefixed(self, "eval_"):
                super().log(logs, start_time)
            self._vlnorm.completion_logs.clear_evaluation()
        else:  # such as the summary that follows the last evaluation
            with run_patches.without_logging_completions(self):
                super().log(logs, start_time)

    @property
    def _logs(self) -> dict[str, Any]:
        """TRL's table of completions."""
        return self._vlnorm.completion_logs.table(of_evaluation=self.args.log_completions and not self.model.training)

    @_logs.setter
    def _logs(self, table: dict[str, Any]) -> None:
        self._vlnorm.completion_logs.start(table)

    # Saving

    def _save_checkpoint(self, model: torch.nn.Module, trial: Any) -> None:
        parts = self._vlnorm
        run = Path(self._get_output_dir(trial))
        save_checkpoint = super()._save_checkpoint

        def write(folder: Path) -> None:
            with (
                nullcontext() if folder.parent == run else run_patches.saving_into(self, folder.parent),
                run_patches.without_checkpoint_rotation(self),
            ):
                save_checkpoint(model, trial)
            for question_log in question_logs(self.callback_handler.callbacks):
                question_log.gather_and_save(folder, self.args.should_save)

        keeps_batch = parts.rounds.has_pool or self.stopped or parts.ranks.common_error
        checkpoint = parts.checkpoints.save(run, self.state, write, self._buffered_inputs if keeps_batch else None)
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(checkpoint))

    def _save(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        folder = Path(output_dir or self.args.output_dir)
        with self._vlnorm.publisher.describing_saved_weights(self.__trained_model(), folder):
            super()._save(output_dir, *args, **kwargs)
        if self.args.should_save:
            self._vlnorm.saved_adapter.save_record(self.model, self.eos_token_ids, folder)
        quantization = getattr(self.model.config, "quantization_config", None)
        if self.args.should_save and is_peft_model(self.model) and isinstance(quantization, BitsAndBytesConfig):
            quantization.to_json_file(folder / QUANTIZATION_FILE)

    # Resuming

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        checkpoints = self._vlnorm.checkpoints
        scheduler = super().create_scheduler(num_training_steps, **given(optimizer=optimizer))
        self._vlnorm.learning_checks.check_step_size(optimizer or self.optimizer)
        checkpoints.warn_of_a_small_disk(self.model, num_training_steps)
        checkpoints.new_optimizers_settings = resume.optimizer_settings(optimizer or self.optimizer)
        return scheduler

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        checkpoints = self._vlnorm.checkpoints
        # DeepSpeed has loaded its part by now. A subclass's own `create_scheduler` may not have called ours.
        settings = checkpoints.new_optimizers_settings or resume.optimizer_settings(self.optimizer)
        checkpoints.new_optimizers_settings = None
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            resume.apply_optimizer_settings(self.optimizer, self.lr_scheduler, settings)
            self.state.compute_steps(self.args, self.state.max_steps)
            checkpoints.load_reference_model(Path(checkpoint), self.state.global_step)
            best_checkpoint.find_again(self.state, self.args, Path(checkpoint))

    def _issue_warnings_after_load(self, load_result: Any) -> None:
        missing_keys = resume.without_tied_weights(load_result.missing_keys, self.model)
        super()._issue_warnings_after_load(load_result._replace(missing_keys=missing_keys))

    def _load_scaler(self, checkpoint: str | None) -> None:
        """A run that began in fp16 may resume in bf16 on a newer GPU. It then has no gradient scaler to restore."""
        if self.accelerator.scaler is not None:
            super()._load_scaler(checkpoint)

    def _load_callback_state(self) -> None:
        """The Trainer restores callbacks only if asked to, and then replaces them by ones with the old arguments."""
        super()._load_callback_state()
        if not self.args.restore_callback_states_from_checkpoint:
            resume.restore_callback_attributes(self.callback_handler.callbacks, self.state.stateful_callbacks)
        self.state.stateful_callbacks = resume.callback_states([*self.callback_handler.callbacks, self.control])

    # The model card and the Hub

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        """Write the model card `README.md` and the picture `curves.png` into `args.output_dir`.

        The card names the base model and the data, gives the scores, and has an example that runs. That example
        shows the first training prompt. The trainer also writes the card at each checkpoint, in `save_model`
        and before an upload.

        Args:
            model_name (`str`, *optional*):
                The card's title. Defaults to the name of the Hub repository, or else of the output folder.
            dataset_name (`str`, *optional*):
                The Hub id of the training data. A recipe supplies it, but a `Dataset` in a script does not.
            tags (`str` or `list[str]`, *optional*):
                More tags for the card's metadata.

        Returns:
            `None`

        Example:

        ```python
        trainer.train()
        trainer.create_model_card(dataset_name="openai/gsm8k", tags=["math"])
        ```
        """
        if self.is_world_process_zero():
            options = CardOptions(model_name, dataset_name, tags)
            is_in_progress = self.is_in_train and not self.control.should_training_stop
            self._vlnorm.publisher.write_runs_card(self.__trained_model(), options, is_in_progress)

    def __trained_model(self) -> TrainedModel:
        return TrainedModel(
            model=self.model,
            state=self.state,
            is_in_train=self.is_in_train,
            hub_model_id=self.hub_model_id,
            train_dataset=self.train_dataset,
            reward_names=self.reward_func_names,
            custom_weights=self._vlnorm.find_override(ReliesOn.NAMED_AGGREGATION) and type(self).__name__,
            tools=self.tools,
            chat_template_kwargs=self.chat_template_kwargs,
            eos_token_ids=self.eos_token_ids,
            card_by_trl=partial(card_by_trl, self, super().create_model_card),
        )

    @wraps(GRPOTrainer.init_hf_repo)  # its arguments differ between versions of transformers
    def init_hf_repo(self, *args: Any, **kwargs: Any) -> None:
        with publisher.creating_repository():
            super().init_hf_repo(*args, **kwargs)

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """Save the model with its card, then upload both to the Hub. All ranks must call it.

        The model is saved before the Hub is contacted, so a failed upload loses nothing.

        Args:
            commit_message (`str`, *optional*, defaults to `"End of training"`):
                The message of the commit on the Hub.
            blocking (`bool`, *optional*, defaults to `True`):
                Whether to wait until the upload has finished.
            token (`str`, *optional*):
                A token with write access. Defaults to `args.hub_token`, or else to that of `hf auth login`.
            revision (`str`, *optional*):
                The branch to commit to. Defaults to `args.hub_revision`.
            **kwargs:
                Passed on to `Trainer.push_to_hub`, such as `private`, or `dataset_name` and `tags` for the card.

        Returns:
            `huggingface_hub.CommitInfo`: The commit, or a future of it if `blocking` is `False`. Ranks other than the
            main one get `None`.

        Raises:
            `RuntimeError`: If the upload fails. The message gives a command that retries it.

        Example:

        ```python
        trainer.train()
        trainer.push_to_hub(dataset_name="openai/gsm8k")
        ```
        """
        self.save_model(_internal_call=True)
        self.create_model_card(**{key: kwargs[key] for key in CardOptions._fields if key in kwargs})
        private = kwargs.get("private", self.args.hub_private_repo)
        try:
            with (
                run_patches.already_saved(self),
                uploading_with(partial(upload.upload_folder, private=private)),
                self._vlnorm.ranks.all_ranks_wait_for_main("upload"),
            ):
                return super().push_to_hub(
                    commit_message=commit_message, blocking=blocking, token=token, revision=revision, **kwargs
                )
        except Exception as error:
            raise publisher.failed_upload(error, self.args, self.hub_model_id, private, revision) from error

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        def upload_with_records(api: Any, **options: Any) -> Any:
            """The Trainer has copied only the files that it knows into the run's folder."""
            for name in (RECORD_FILE, QUANTIZATION_FILE):
                if Path(checkpoint_folder, name).exists():
                    shutil.copy(Path(checkpoint_folder, name), self.args.output_dir)
            return upload.upload_folder(api, private=self.args.hub_private_repo, **options)

        if not Path(checkpoint_folder, INCOMPLETE_MARKER).exists():
            with uploading_with(upload_with_records):
                super()._push_from_checkpoint(checkpoint_folder)

    def _finish_current_push(self) -> None:
        """All ranks come here at the end of training. Only the main one comes from `push_to_hub`."""
        with self._vlnorm.ranks.all_ranks_wait_for_main("checkpoint upload") if self.is_in_train else nullcontext():
            super()._finish_current_push()


def given(**arguments: Any) -> dict[str, Any]:
    """Those that are not `None`. A base class that is listed after ours may take fewer arguments than TRL's method."""
    return {name: value for name, value in arguments.items() if value is not None}
