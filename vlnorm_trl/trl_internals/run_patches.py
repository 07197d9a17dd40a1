"""The patches that checkpoints, stopping, prompt loading, evaluation and uploads need, each with its reason."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from trl import GRPOTrainer
from trl.trainer import grpo_trainer

from .ownership import runs_as_shipped
from .patching import assign, existing, expecting_use, next_call, shadowed


def load_rows_with(loader: Any, read_rows: Callable[[list[int]], list[Any]]) -> None:
    """Make a data loader fetch its rows from `read_rows`. The loader must hold its own copy of the data set."""
    assign(loader.dataset, "__getitems__", read_rows)
    assign(loader, "device", None)  # or it would search every row for tensors


def without_eval_on_start(args: Any) -> AbstractContextManager[Any]:
    """The Trainer evaluates at the start of a resumed run too, though the history already has that evaluation."""
    return shadowed(args, eval_on_start=False)


@contextmanager
def without_checkpoint_rotation(trainer: GRPOTrainer) -> Iterator[None]:
    """The Trainer deletes old checkpoints while other ranks still write the new one, unless it has no limit.

    The limit is lifted only after `save_model`, which stores the arguments.
    """

    def save_then_lift_limit(save_model: Any, *args: Any, **kwargs: Any) -> None:
        save_model(*args, **kwargs)
        stack.enter_context(shadowed(trainer.args, save_total_limit=None))

    is_required = runs_as_shipped(trainer, "_save_checkpoint")
    with ExitStack() as stack:
        stack.enter_context(next_call(trainer, "save_model", save_then_lift_limit, is_required))
        yield


def saving_into(trainer: GRPOTrainer, folder: Path) -> AbstractContextManager[Any]:
    """The Trainer can write a checkpoint only into the run folder, where it would overwrite a complete one."""
    return shadowed(trainer, _get_output_dir=lambda trial: str(folder))


@contextmanager
def completions_file_prefixed(trainer: GRPOTrainer, prefix: str) -> Iterator[None]:
    """TRL names its file of logged completions by the step alone, so an evaluation's would replace the step's."""
    parquet = existing(grpo_trainer, "pq")

    def write_table(table: Any, path: str) -> None:
        note_use()
        parquet.write_table(table, Path(path).with_name(prefix + Path(path).name))

    with (
        expecting_use(
            grpo_trainer, "pq", trainer.accelerator.is_main_process and runs_as_shipped(trainer, "log")
        ) as note_use,
        shadowed(grpo_trainer, pq=SimpleNamespace(write_table=write_table)),
    ):
        yield


def without_logging_completions(trainer: GRPOTrainer) -> AbstractContextManager[Any]:
    """TRL writes its table at every log, even if the table is empty."""
    return shadowed(trainer, log_completions=False)


def without_jit_checkpoints(args: Any) -> AbstractContextManager[Any]:
    """The Trainer's own handler stays installed for good, saves in mid-step, and each rank goes by its own timer."""
    return shadowed(args, **({"enable_jit_checkpoint": False} if args.enable_jit_checkpoint else {}))


def saving_all_and_pushing_nothing(args: Any) -> AbstractContextManager[Any]:
    """For the checkpoint of a stop, which must be quick and must resume."""
    return shadowed(args, save_only_model=False, push_to_hub=False)


def already_saved(trainer: GRPOTrainer) -> AbstractContextManager[None]:
    """`push_to_hub` saves only after it has asked the Hub. We save first, and need not write it all again."""
    return next_call(trainer, "save_model", lambda *args, **kwargs: None, is_required=False)


@contextmanager
def in_place_of_trls_evaluate(trainer: GRPOTrainer, evaluate: Callable[..., Any]) -> Iterator[None]:
    """A base class that is listed after ours may override `evaluate`. Its call of `super()` must get our evaluation."""
    real, is_inherited = GRPOTrainer.evaluate, "evaluate" not in vars(GRPOTrainer)

    def stand_in(self: GRPOTrainer, *args: Any, **kwargs: Any) -> Any:
        return evaluate(*args, **kwargs) if self is trainer else real(self, *args, **kwargs)

    GRPOTrainer.evaluate = stand_in
    try:
        yield
    finally:
        GRPOTrainer.evaluate = real
        if is_inherited:
            del GRPOTrainer.evaluate


def use_one_device(args: Any) -> None:
    """With several GPUs in sight, the Trainer would wrap the model in `nn.DataParallel`."""
    assign(args, "_n_gpu", 1)


def hide_idle_warnings_of_deepspeed() -> None:
    """A user can do nothing about either, and neither changes a result."""
    # DeepSpeed calls collectives that torch has renamed. Every rank would say so at every step.
    warnings.filterwarnings("ignore", r"`torch\.distributed\.\w+` is deprecated", FutureWarning)
    logging.getLogger("accelerate.accelerator").addFilter(_is_not_about_accumulation)


def _is_not_about_accumulation(record: logging.LogRecord) -> bool:
    """The Trainer counts micro-batches itself, so it always tells Accelerate that there is one to a step."""
    return "GradientAccumulationPlugin has 1," not in record.getMessage()
