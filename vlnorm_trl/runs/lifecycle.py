"""The trainer's base class: everything around the steps of a run. Nothing here touches a batch or the loss."""

from .checkpointing import Checkpointing
from .completion_logs import CompletionLogs
from .graceful_stop import GracefulStop
from .gradient_guard import GradientGuard
from .prompt_loading import PromptLoading
from .publishing import Publishing


class RunLifecycle(GracefulStop, Checkpointing, GradientGuard, PromptLoading, CompletionLogs, Publishing):
    """`GRPOTrainer` with six additions, one in each base class.

    - `GracefulStop` finishes the step on a signal, saves it and returns.
    - `Checkpointing` writes checkpoints that survive a kill, and resumes from them.
    - `GradientGuard` skips a step whose gradient is not finite.
    - `PromptLoading` reads each batch of prompts once, in an order that a resume repeats.
    - `CompletionLogs` keeps the logged completions of training and evaluation apart.
    - `Publishing` writes the model card and uploads to the Hub.
    """
