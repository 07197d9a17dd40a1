"""The model card with its curves, and uploads to the Hub."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property, partial, wraps
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from accelerate.utils import is_peft_model
from transformers.utils import get_json_schema

from ..credentials import redacted
from ..errors import InputError, RunError, first_line
from ..trl_internals import run_patches
from ..trl_internals.cards import card_by_trl
from . import curves, hub
from .base import RunBase
from .card_example import Example, example_prompt
from .hub import BIBTEX, PAPER_ID, PAPER_TITLE
from .model_card import CARD_FILE, RunFacts, build_card
from .run_folder import INCOMPLETE_MARKER, write_atomically


class CardOptions(NamedTuple):
    """The arguments of the last `create_model_card`."""

    model_name: str | None = None
    dataset_name: str | None = None
    tags: str | list[str] | None = None


class Publishing(RunBase):
    _name = "VL Norm GRPO"
    _tag_names: ClassVar = ["trl", "grpo", "vlnorm-trl"]
    _paper: ClassVar = {"title": PAPER_TITLE, "id": PAPER_ID, "citation": BIBTEX}
    _find_override: Callable[..., str | None]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._card_options = CardOptions()
        self._written_cards: dict[Path, bytes] = {}  # to tell them from cards that a user has written or edited
        self._drawn: tuple[Path, curves.Panels] | None = None  # the last picture, so that it is not drawn twice
        super().__init__(*args, **kwargs)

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
        if not self.is_world_process_zero():
            return
        # The picture of a run in progress would soon be out of date, so it is drawn only to be uploaded.
        is_in_progress = self.is_in_train and not self.control.should_training_stop
        wants_curves = self.args.push_to_hub or not is_in_progress
        self._card_options = CardOptions(model_name, dataset_name, tags)
        self._write_card(Path(self.args.output_dir), wants_curves)

    def _save(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        """Give saved weights a card that describes them, unless the folder has one that somebody else wrote.

        Beside an adapter, PEFT writes or edits a card, and names the base model by its local path. That is undone.
        """
        folder = Path(output_dir or self.args.output_dir)
        card = folder / CARD_FILE
        earlier_card = card.read_bytes() if card.is_file() else None
        super()._save(output_dir, *args, **kwargs)
        if earlier_card is None:
            card.unlink(missing_ok=True)
        elif is_peft_model(self.model):
            card.write_bytes(earlier_card)

        is_ours = earlier_card is None or earlier_card == self._written_cards.get(card.absolute())
        # Among checkpoints, only an adapter's gets a card. `vlnorm merge` makes the merged model's from it.
        if is_ours and (is_peft_model(self.model) or not self.is_in_train):
            self._write_card(folder, wants_curves=not self.is_in_train)

    def _write_card(self, folder: Path, wants_curves: bool) -> None:
        """This runs before each checkpoint is saved, so a card that cannot be made must not end the run."""
        model_name, dataset_name, tags = self._card_options
        run = Path(self.args.output_dir)
        name = model_name or Path(self.hub_model_id or self.args.hub_model_id or run.absolute()).name
        has_a_best = bool(self.args.load_best_model_at_end and self.state.best_model_checkpoint)
        holds_the_best = has_a_best and not self.is_in_train
        try:
            facts = RunFacts(
                name=name,
                base_model=self.model.config.name_or_path or "",
                is_adapter=is_peft_model(self.model),
                step=self.state.best_global_step if holds_the_best else self.state.global_step,
                history=self.state.log_history,
                settings=self._card_settings(holds_the_best),
                example=self._card_example(),
                run=run,
                dataset_name=dataset_name,
                has_curves=wants_curves and self._draw_curves(folder),
            )
            create_trls_card = partial(super().create_model_card, model_name=name, tags=tags)
            uses_vl_norm = facts.settings["aggregation"] == "vl_norm"
            text = build_card(facts, card_by_trl(self, create_trls_card, cites_grpo=not uses_vl_norm))
        except Exception as error:
            self._ranks.warn_once(f"The model card could not be made: {type(error).__name__}: {first_line(error)}")
            return
        card = folder / CARD_FILE
        write_atomically(card, text)
        if folder == run or not self.is_in_train:  # a checkpoint's card is not written twice
            self._written_cards[card.absolute()] = card.read_bytes()

    def _draw_curves(self, folder: Path) -> bool:
        """Returns whether the folder now holds a picture of the history so far."""
        file = folder / curves.CURVES_FILE
        try:
            panels = curves.panels_of(self.state.log_history)
            if panels and (self._drawn != (file, panels) or not file.exists()):
                curves.draw(panels, file)
                self._drawn = file, panels
        except Exception as error:
            self._ranks.warn_once(f"The curves could not be drawn: {type(error).__name__}: {first_line(error)}")
            return False
        return bool(panels)

    def _card_settings(self, holds_the_best: bool) -> dict[str, Any]:
        args = self.args
        settings: dict[str, Any] = {
            "aggregation": str(args.aggregation),
            "normalized over each": str(args.aggregation_scope),
        }
        if self._find_override("response_weights"):
            settings = {"aggregation": f"custom, from {type(self).__name__}.response_weights"}
        elif args.aggregation == "vl_norm":
            settings |= {"α": args.vl_alpha, "shortest length used for a weight": args.vl_min_length}
        settings |= {
            "objective": args.loss_type,
            "rewards": ", ".join(self.reward_func_names),
            "responses to each prompt": args.num_generations,
            "length limit, in tokens": args.max_completion_length or "none",
            "learning rate": f"{args.learning_rate:g}",
            "KL coefficient": f"{args.beta:g}",
            "dynamic sampling": "yes" if args.dynamic_sampling else "no",
        }
        if getattr(self.model, "is_quantized", False):
            settings["base model in training"] = "quantized"
        if holds_the_best:
            settings["these weights"] = f"of step {self.state.best_global_step}, the best"
        return settings

    def _card_example(self) -> Example:
        prompt, image_count = example_prompt(self._first_training_row)
        template_options = redacted(self.chat_template_kwargs)
        if self.tools:
            template_options["tools"] = [get_json_schema(tool) for tool in self.tools]
        # Spelled out, because a model's own generation config may hold other defaults.
        sampling = {name: getattr(self.args, name) for name in ("temperature", "top_k", "top_p", "repetition_penalty")}
        sampling |= {"max_new_tokens": self.args.max_completion_length or 512, "eos_token_id": self.eos_token_ids}
        return Example(
            prompt,
            hub_id=self.hub_model_id,
            model_class=self._loading_class(),
            image_count=image_count,
            loading_options={"trust_remote_code": True} if self.args.trust_remote_code else {},
            template_options=template_options,
            sampling_options=sampling,
        )

    def _loading_class(self) -> str:
        """The name of the class whose `from_pretrained` loads this model whole."""
        if is_peft_model(self.model) and self.model.active_peft_config.is_prompt_learning:
            return "AutoPeftModelForCausalLM"
        config = self.model.config
        return "AutoModelForImageTextToText" if hasattr(config, "vision_config") else "AutoModelForCausalLM"

    @cached_property
    def _first_training_row(self) -> dict[str, Any]:
        return next(iter(self.train_dataset or ()), {})

    @wraps(RunBase.init_hf_repo)  # its arguments differ between versions of transformers
    def init_hf_repo(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().init_hf_repo(*args, **kwargs)
        except Exception as error:  # the Hub client and its HTTP library have no common base for their errors
            raise InputError(
                f"The Hub repository cannot be created: {first_line(error)}\n"
                "Check `hub_model_id`, the network, and that the token may write."
            ) from error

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
            repo = self.hub_model_id or self.args.hub_model_id or Path(self.args.output_dir).absolute().name
            private = kwargs.get("private", self.args.hub_private_repo)
            retry = hub.retry_command(repo, self.args.output_dir, private, revision or self.args.hub_revision)
            raise RunError(
                f"The upload failed: {first_line(error)}\nThe model is saved in {self.args.output_dir}. "
                f"To retry:\n  {retry}"
            ) from error

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        if not Path(checkpoint_folder, INCOMPLETE_MARKER).exists():
            super()._push_from_checkpoint(checkpoint_folder)

    def _finish_current_push(self) -> None:
        """All ranks come here at the end of training. Only the main one comes from `push_to_hub`."""
        with self._ranks.all_ranks_wait_for_main("checkpoint upload") if self.is_in_train else nullcontext():
            super()._finish_current_push()
