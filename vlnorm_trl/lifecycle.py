"""The trainer's base class: everything around the steps of a run. Nothing here touches a batch or the loss."""

from contextlib import nullcontext
from functools import partial, wraps
from pathlib import Path
from typing import Any, ClassVar

from trl import GRPOTrainer

from .publishing import publisher
from .publishing.hub import BIBTEX, PAPER_ID, PAPER_TITLE
from .publishing.publisher import CardOptions, Publisher, TrainedModel
from .runs.checkpointing import Checkpointing
from .runs.completion_logs import CompletionLogs
from .runs.graceful_stop import GracefulStop
from .runs.gradient_guard import GradientGuard
from .runs.prompt_loading import PromptLoading
from .runs.run_folder import INCOMPLETE_MARKER
from .trl_internals import run_patches
from .trl_internals.cards import card_by_trl


class RunLifecycle(GracefulStop, Checkpointing, GradientGuard, PromptLoading, CompletionLogs):
    """`GRPOTrainer` with the Trainer's hooks for a run."""

    _name = "VL Norm GRPO"
    _tag_names: ClassVar = ["trl", "grpo", "vlnorm-trl"]
    _paper: ClassVar = {"title": PAPER_TITLE, "id": PAPER_ID, "citation": BIBTEX}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._publisher = Publisher(self.args, self._ranks.warn_once)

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
            self._publisher.write_runs_card(self.__trained_model(), options, is_in_progress)

    def _save(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        folder = Path(output_dir or self.args.output_dir)
        with self._publisher.describing_saved_weights(self.__trained_model(), folder):
            super()._save(output_dir, *args, **kwargs)

    def __trained_model(self) -> TrainedModel:
        return TrainedModel(
            model=self.model,
            state=self.state,
            is_in_train=self.is_in_train,
            hub_model_id=self.hub_model_id,
            train_dataset=self.train_dataset,
            reward_names=self.reward_func_names,
            custom_weights=self._find_override("response_weights") and type(self).__name__,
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
        try:
            with run_patches.already_saved(self), self._ranks.all_ranks_wait_for_main("upload"):
                return super().push_to_hub(commit_message, blocking, token, revision, **kwargs)
        except Exception as error:
            private = kwargs.get("private", self.args.hub_private_repo)
            raise publisher.failed_upload(error, self.args, self.hub_model_id, private, revision) from error

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        if not Path(checkpoint_folder, INCOMPLETE_MARKER).exists():
            super()._push_from_checkpoint(checkpoint_folder)

    def _finish_current_push(self) -> None:
        """All ranks come here at the end of training. Only the main one comes from `push_to_hub`."""
        with self._ranks.all_ranks_wait_for_main("checkpoint upload") if self.is_in_train else nullcontext():
            super()._finish_current_push()
