"""Which checkpoint `load_best_model_at_end` will load, once a run has been resumed."""

import math
from pathlib import Path

from transformers import TrainerState

from ..config import VLNormGRPOConfig
from . import run_folder


def find_again(state: TrainerState, args: VLNormGRPOConfig, resumed: Path) -> None:
    """Make the best checkpoint that `state` names one that exists.

    The run may have been moved. Or it has been rolled back, to a step whose best checkpoint was since rotated out.
    Then the best that is left takes its place. Otherwise later steps would have to beat a score that has no weights.
    """
    if not (state.best_global_step and args.metric_for_best_model):
        return
    candidates = [*run_folder.checkpoints(resumed.parent), resumed]
    if state.best_model_checkpoint:
        candidates.insert(0, Path(state.best_model_checkpoint))  # it may lie in the run that this one branched from
    by_step = {run_folder.step_of(path): path for path in candidates if run_folder.is_complete(path)}

    if state.best_global_step not in by_step and args.load_best_model_at_end:
        metric = "eval_" + args.metric_for_best_model.removeprefix("eval_")
        scored = [e for e in state.log_history if e["step"] in by_step and not math.isnan(e.get(metric, math.nan))]
        scored.sort(key=lambda entry: entry[metric], reverse=bool(args.greater_is_better))  # of equals, the earliest
        best = scored[0] if scored else {}
        state.best_global_step, state.best_metric = best.get("step"), best.get(metric)
    state.best_model_checkpoint = str(by_step[state.best_global_step]) if state.best_global_step in by_step else None
