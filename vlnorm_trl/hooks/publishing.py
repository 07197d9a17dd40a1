"""The model card, and uploads that fail without losing anything."""

from pathlib import Path
from typing import Any, ClassVar

from .. import hub
from ..citation import BIBTEX, PAPER_ID, PAPER_TITLE
from ..errors import InputError, RunError, first_line
from .base import TrainerHooks, overriding


class PublishingHooks(TrainerHooks):
    _name = "VL Norm GRPO"
    _tag_names: ClassVar = ["trl", "grpo", "vlnorm-trl"]
    _paper: ClassVar = {"title": PAPER_TITLE, "id": PAPER_ID, "citation": BIBTEX}

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        if not self.is_world_process_zero():
            return
        super().create_model_card(*args, **kwargs)
        settings = {"aggregation": self.args.aggregation, "scope": self.args.aggregation_scope}
        if self.args.aggregation == "vl_norm":
            settings |= {"α": str(self.args.vl_alpha), "length floor": str(self.args.vl_min_length)}
        settings |= {"objective": self.args.loss_type, "dynamic sampling": str(self.args.dynamic_sampling)}
        run = Path(self.args.output_dir)
        with (run / "README.md").open("a", encoding="utf-8") as card:
            card.write("\n\n" + hub.card_section(settings, self.state.log_history, run))

    def init_hf_repo(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().init_hf_repo(*args, **kwargs)
        except Exception as error:  # the Hub client and its HTTP library have no common base for their errors
            raise InputError(
                f"The Hub repository cannot be created: {first_line(error)}\n"
                "Check `hub_model_id`, the network, and that the token may write."
            ) from error

    def push_to_hub(self, *args: Any, **kwargs: Any) -> Any:
        """As `Trainer.push_to_hub`, but the model is saved before anything is asked of the Hub."""
        self.save_model(_internal_call=True)
        self.create_model_card(model_name=Path(self.args.hub_model_id or self.args.output_dir).name)
        try:
            with overriding(self, save_model=lambda **kwargs: None):
                return super().push_to_hub(*args, **kwargs)
        except Exception as error:
            repo = self.hub_model_id or self.args.hub_model_id or Path(self.args.output_dir).absolute().name
            private = kwargs.get("private", self.args.hub_private_repo)
            retry = hub.retry_command(
                repo, self.args.output_dir, private, kwargs.get("revision", self.args.hub_revision)
            )
            raise RunError(
                f"The upload failed: {first_line(error)}\nThe model is whole in {self.args.output_dir}. "
                f"To retry:\n  {retry}"
            ) from error
