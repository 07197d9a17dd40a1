"""The model card, and uploads to the Hub."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any, ClassVar

from ..errors import InputError, RunError, first_line
from ..trl_internals import run_patches
from . import hub
from .base import RunBase
from .hub import BIBTEX, PAPER_ID, PAPER_TITLE
from .run_folder import INCOMPLETE_MARKER


class Publishing(RunBase):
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
        if self.args.load_best_model_at_end and self.state.best_model_checkpoint:
            settings["these weights"] = f"of step {self.state.best_global_step}, the best"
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
            with run_patches.already_saved(self), self._ranks.all_ranks_wait_for_main("upload"):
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

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        if not Path(checkpoint_folder, INCOMPLETE_MARKER).exists():
            super()._push_from_checkpoint(checkpoint_folder)

    def _finish_current_push(self) -> None:
        """All processes come here at the end of training, and only the first from `push_to_hub`."""
        with self._ranks.all_ranks_wait_for_main("checkpoint upload") if self.is_in_train else nullcontext():
            super()._finish_current_push()
