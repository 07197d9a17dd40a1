"""The part of a trainer that writes its model card with the curves, and explains a failed upload."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from accelerate.utils import is_peft_model
from huggingface_hub import ModelCard
from transformers import TrainerState
from transformers.utils import get_json_schema

from ..config import VLNormGRPOConfig
from ..credentials import redacted
from ..errors import InputError, RunError, first_line
from ..runs.run_folder import write_atomically
from . import curves, hub
from .card_example import Example, example_prompt
from .model_card import CARD_FILE, RunFacts, build_card


class CardOptions(NamedTuple):
    """The arguments of the last `create_model_card`."""

    model_name: str | None = None
    dataset_name: str | None = None
    tags: str | list[str] | None = None


class TrainedModel(NamedTuple):
    """What a card describes, as it is at the moment of writing."""

    model: Any
    state: TrainerState
    is_in_train: bool
    hub_model_id: str | None
    train_dataset: Any
    reward_names: Sequence[str]
    custom_weights: str | None  # the name of the class, if it overrides `response_weights`
    tools: Sequence[Callable[..., Any]]
    chat_template_kwargs: dict[str, Any]
    eos_token_ids: list[int]
    card_by_trl: Callable[..., ModelCard]  # takes `cites_grpo`, `model_name` and `tags`


class Publisher:
    """Writes cards, and remembers which it wrote, so that it never replaces one that a user has written or edited."""

    def __init__(self, args: VLNormGRPOConfig, warn_once: Callable[[str], None]) -> None:
        self._args, self._warn_once = args, warn_once
        self._options = CardOptions()
        self._written_cards: dict[Path, bytes] = {}
        self._drawn: tuple[Path, curves.Panels] | None = None  # the last picture, so that it is not drawn twice
        self._first_training_row: dict[str, Any] | None = None  # kept, since a stream is slow to start

    def write_runs_card(self, trained: TrainedModel, options: CardOptions, is_in_progress: bool) -> None:
        """The picture of a run in progress would soon be out of date, so it is drawn only to be uploaded."""
        self._options = options
        self._write_card(trained, Path(self._args.output_dir), self._args.push_to_hub or not is_in_progress)

    @contextmanager
    def describing_saved_weights(self, trained: TrainedModel, folder: Path) -> Iterator[None]:
        """Give the weights that the block saves a card, unless the folder has one that somebody else wrote.

        Beside an adapter, PEFT writes or edits a card, and names the base model by its local path. That is undone.
        """
        card = folder / CARD_FILE
        earlier_card = card.read_bytes() if card.is_file() else None
        yield
        if earlier_card is None:
            card.unlink(missing_ok=True)
        elif is_peft_model(trained.model):
            card.write_bytes(earlier_card)

        is_ours = earlier_card is None or earlier_card == self._written_cards.get(card.absolute())
        # Among checkpoints, only an adapter's gets a card. `vlnorm merge` makes the merged model's from it.
        if is_ours and (is_peft_model(trained.model) or not trained.is_in_train):
            self._write_card(trained, folder, wants_curves=not trained.is_in_train)

    def _write_card(self, trained: TrainedModel, folder: Path, wants_curves: bool) -> None:
        """This runs before each checkpoint is saved, so a card that cannot be made must not end the run."""
        args, state = self._args, trained.state
        run = Path(args.output_dir)
        name = self._options.model_name or Path(trained.hub_model_id or args.hub_model_id or run.absolute()).name
        has_a_best = bool(args.load_best_model_at_end and state.best_model_checkpoint)
        holds_the_best = has_a_best and not trained.is_in_train
        try:
            facts = RunFacts(
                name=name,
                base_model=trained.model.config.name_or_path or "",
                is_adapter=is_peft_model(trained.model),
                step=state.best_global_step if holds_the_best else state.global_step,
                history=state.log_history,
                settings=self._card_settings(trained, holds_the_best),
                example=self._card_example(trained),
                run=run,
                dataset_name=self._options.dataset_name,
                has_curves=wants_curves and self._draw_curves(state, folder),
            )
            cites_grpo = facts.settings["aggregation"] != "vl_norm"
            trls_card = trained.card_by_trl(cites_grpo=cites_grpo, model_name=name, tags=self._options.tags)
            text = build_card(facts, trls_card)
        except Exception as error:
            self._warn_once(f"The model card could not be made: {type(error).__name__}: {first_line(error)}")
            return
        card = folder / CARD_FILE
        write_atomically(card, text)
        if folder == run or not trained.is_in_train:  # a checkpoint's card is not written twice
            self._written_cards[card.absolute()] = card.read_bytes()

    def _draw_curves(self, state: TrainerState, folder: Path) -> bool:
        """Returns whether the folder now holds a picture of the history so far."""
        file = folder / curves.CURVES_FILE
        try:
            panels = curves.panels_of(state.log_history)
            if panels and (self._drawn != (file, panels) or not file.exists()):
                curves.draw(panels, file)
                self._drawn = file, panels
        except Exception as error:
            self._warn_once(f"The curves could not be drawn: {type(error).__name__}: {first_line(error)}")
            return False
        return bool(panels)

    def _card_settings(self, trained: TrainedModel, holds_the_best: bool) -> dict[str, Any]:
        args = self._args
        settings: dict[str, Any] = {
            "aggregation": str(args.aggregation),
            "normalized over each": str(args.aggregation_scope),
        }
        if trained.custom_weights:
            settings = {"aggregation": f"custom, from {trained.custom_weights}.response_weights"}
        elif args.aggregation == "vl_norm":
            settings |= {"α": args.vl_alpha, "shortest length used for a weight": args.vl_min_length}
        settings |= {
            "objective": args.loss_type,
            "rewards": ", ".join(trained.reward_names),
            "responses to each prompt": args.num_generations,
            "length limit, in tokens": args.max_completion_length or "none",
            "learning rate": f"{args.learning_rate:g}",
            "KL coefficient": f"{args.beta:g}",
            "dynamic sampling": "yes" if args.dynamic_sampling else "no",
        }
        if getattr(trained.model, "is_quantized", False):
            settings["base model in training"] = "quantized"
        if holds_the_best:
            settings["these weights"] = f"of step {trained.state.best_global_step}, the best"
        return settings

    def _card_example(self, trained: TrainedModel) -> Example:
        args = self._args
        if self._first_training_row is None:
            self._first_training_row = next(iter(trained.train_dataset or ()), {})
        prompt, image_count = example_prompt(self._first_training_row)
        template_options = redacted(trained.chat_template_kwargs)
        if trained.tools:
            template_options["tools"] = [get_json_schema(tool) for tool in trained.tools]
        # Spelled out, because a model's own generation config may hold other defaults.
        sampling = {name: getattr(args, name) for name in ("temperature", "top_k", "top_p", "repetition_penalty")}
        sampling |= {"max_new_tokens": args.max_completion_length or 512, "eos_token_id": trained.eos_token_ids}
        return Example(
            prompt,
            hub_id=trained.hub_model_id,
            model_class=_loading_class(trained.model),
            image_count=image_count,
            loading_options={"trust_remote_code": True} if args.trust_remote_code else {},
            template_options=template_options,
            sampling_options=sampling,
        )


def _loading_class(model: Any) -> str:
    """The name of the class whose `from_pretrained` loads all of this model."""
    if is_peft_model(model) and model.active_peft_config.is_prompt_learning:
        return "AutoPeftModelForCausalLM"
    return "AutoModelForImageTextToText" if hasattr(model.config, "vision_config") else "AutoModelForCausalLM"


@contextmanager
def creating_repository() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the Hub client and its HTTP library have no common base for their errors
        raise InputError(
            f"The Hub repository cannot be created: {hub.reason_of(error)}\n"
            "Check `hub_model_id`, the network, and that the token may write."
        ) from error


def failed_upload(
    error: Exception, args: VLNormGRPOConfig, hub_model_id: str | None, private: bool | None, revision: str | None
) -> RunError:
    """The error to raise in place of `error`. It gives a command that retries the upload."""
    repo = hub_model_id or args.hub_model_id or Path(args.output_dir).absolute().name
    retry = hub.retry_command(repo, args.output_dir, private, revision or args.hub_revision)
    return RunError(
        f"The upload failed: {hub.reason_of(error)}\nThe model is saved in {args.output_dir}. To retry:\n  {retry}"
    )
