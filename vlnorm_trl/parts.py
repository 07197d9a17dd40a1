"""The parts of a trainer. docs/architecture.md says what each owns and what it is handed."""

from collections.abc import Iterable
from pathlib import Path
from typing import Protocol, runtime_checkable

from .batches import Row
from .evaluation.evaluator import Evaluator
from .policy.learning import LearningChecks
from .policy.saved_adapter import SavedAdapter
from .prefixes.sharing import PrefixSharing
from .publishing.publisher import Publisher
from .ranks import Ranks
from .runs.checkpoints import Checkpoints
from .runs.clock import Clock
from .runs.completion_logs import CompletionLogs
from .runs.gradient_guard import GradientGuard
from .runs.prompt_loading import PromptLoading
from .sampling.recording import Recording
from .sampling.rounds.choosing import Rounds
from .sampling.sampler import Sampler
from .sampling.sampler_check import SamplerCheck
from .scoring.scorer import Scorer
from .scoring.task_rewards import TaskRewards
from .trl_internals.overrides import FindOverride
from .update.forward import Forward
from .update.loss import AuxiliaryLosses
from .update.step import StepPlan, Update
from .update.step_meter import StepMeter


@runtime_checkable
class QuestionLog(Protocol):
    """A callback that notes which questions a run has drawn. A recipe adds one."""

    def note_questions(self, rows: Iterable[Row]) -> None: ...

    def gather_and_save(self, folder: Path, writes: bool) -> None: ...


def question_logs(callbacks: Iterable[object]) -> list[QuestionLog]:
    return [callback for callback in callbacks if isinstance(callback, QuestionLog)]


class Parts:
    """What `VLNormGRPOTrainer.__init__` builds.

    A trainer keeps it under the one name `_vlnorm`, so that a subclass is free to have its own `self.sampler`.
    """

    ranks: Ranks
    find_override: FindOverride

    # The model that was handed in
    learning_checks: LearningChecks
    saved_adapter: SavedAdapter
    prefix_sharing: PrefixSharing

    # From prompts to scored rollouts
    sampler: Sampler
    recording: Recording
    scorer: Scorer
    task_rewards: TaskRewards
    rounds: Rounds
    evaluator: Evaluator
    sampler_check: SamplerCheck

    # From rollouts to a gradient
    forward: Forward
    update: Update
    step_plan: StepPlan | None = None  # what `update` has decided for the optimizer step under way
    step_meter: StepMeter
    auxiliary_losses: AuxiliaryLosses

    # The run around them
    prompt_loading: PromptLoading
    gradient_guard: GradientGuard
    clock: Clock
    completion_logs: CompletionLogs
    checkpoints: Checkpoints
    publisher: Publisher
