"""The closing message of `vlnorm train`."""

import shlex
from pathlib import Path
from statistics import fmean
from typing import Any

from accelerate.utils import is_peft_model

from ..analysis.collapse import describe_collapse
from ..analysis.evaluations import Pairs, evaluation_of_run, paired_questions
from ..analysis.paired import Change, in_words, score_changes
from ..publishing.curves import CURVES_FILE
from ..publishing.model_card import CARD_FILE
from ..runs.console import as_dialogue, print_table, printable
from ..runs.history import eval_samples, evaluations, group_keys, headline_keys, users_keys
from ..runs.run_folder import evaluation_at
from ..trainer import VLNormGRPOTrainer

SAMPLE_CHARACTERS = 1200
TRUNCATED = "completions/clipped_ratio"


def print_summary(trainer: VLNormGRPOTrainer) -> None:
    """Print the scores before and after training, one response, and where the results are."""
    if trainer.stopped:
        print(trainer.stopped, flush=True)
        return
    best_checkpoint = trainer.state.best_model_checkpoint if trainer.args.load_best_model_at_end else None
    _print_scores(trainer, keeps_the_best=bool(best_checkpoint))
    # Only the last evaluation's responses are at hand, and they must be those of the saved weights.
    if not best_checkpoint or trainer.state.best_global_step == trainer.state.global_step:
        _print_a_response(trainer)
    if not any(entry.get("anything_solved") for entry in trainer.state.log_history):
        print(_nothing_was_solved(trainer.state.log_history, trainer.args.solved_threshold))
    _print_results(trainer, best_checkpoint)


def _nothing_was_solved(history: list[dict[str, Any]], threshold: float | None) -> str:
    if any(entry.get("frac_reward_zero_std", 1) < 1 for entry in history):
        return (
            f"No training response was solved in this run: no task reward was above {threshold or 0}. The rewards did "
            "vary. If they are graded, set `solved_threshold` to suit them, or to `none`."
        )
    finding = "No training response was solved in this run, so the task reward gave nothing to learn from."
    truncated = fmean([entry[TRUNCATED] for entry in history if TRUNCATED in entry] or [0])
    if truncated > 1 / 2:
        return f"{finding}\n{truncated:.0%} of the responses were truncated. Raise `max_completion_length`."
    return f"{finding}\nRun `vlnorm check` with the same options to look for the cause."


def _print_scores(trainer: VLNormGRPOTrainer, keeps_the_best: bool) -> None:
    if not (scored := evaluations(trainer.state.log_history)):
        return
    before, after = scored[0], scored[-1]
    if keeps_the_best:
        after = next((entry for entry in scored if entry["step"] == trainer.state.best_global_step), after)
    keys = [*headline_keys(after), *users_keys(after), *group_keys(after).values(), "eval_completions/mean_length"]
    keys = [key for key in keys if key in after]
    if len(scored) == 1:  # as with `eval_on_start: false`, so there is nothing to compare with
        print_table(["", f"step {after['step']}"], [(key, after[key]) for key in keys])
        return
    header = ["", f"before (step {before['step']})", f"{'best' if keeps_the_best else 'after'} (step {after['step']})"]
    k = eval_samples(scored) or 1
    run = Path(trainer.args.output_dir)
    old, new = (evaluation_of_run(run, entry["step"]) for entry in (before, after))
    changes = _paired_changes(paired_questions(old, new), k) if old and new else {}
    rows = [[key, before.get(key, ""), after[key]] for key in keys]
    if not changes:  # as when the questions were changed on resuming
        print_table(header, rows)
        print("These two evaluations cannot be paired by question, so the change may be noise.\n")
        return
    for row in rows:
        row += [f"{changes[row[0]].value:+.3f}", changes[row[0]].interval] if row[0] in changes else ["", ""]
    print_table([*header, "change", "95% interval"], rows)
    print(in_words(f"Avg@{k}", changes[f"eval_avg@{k}"]))
    if new and (collapse := describe_collapse(new.questions)):
        print(printable(f"The responses are nearly all the same: {collapse}"))
    folders = [evaluation_at(run, entry["step"]) for entry in (before, after)]
    if all(folder.exists() for folder in folders):
        print(f"To see what changed, run: vlnorm report {shlex.join(map(str, folders))}")
    if keeps_the_best:
        print("The best step was chosen on these questions, which flatters it. Confirm it on others.")
    print()


def _paired_changes(pairs: Pairs, k: int) -> dict[str, Change]:
    """By the name of the metric, on the questions that both evaluations scored."""
    by_prefix = {"eval_": pairs} if pairs else {}
    for name in {old.set_name for old, _ in pairs}:
        by_prefix[f"eval_{name}_"] = [pair for pair in pairs if pair[0].set_name == name]
    return {
        f"{prefix}{score}@{k}": change
        for prefix, of_set in by_prefix.items()
        for score, change in score_changes(
            [old.scores for old, _ in of_set], [new.scores for _, new in of_set], k
        ).items()
    }


def _print_a_response(trainer: VLNormGRPOTrainer) -> None:
    samples = [sample for of_set in trainer.eval_samples.values() for sample in of_set]
    if not samples:
        return
    # Among the best responses to the first question, the longest shows most of what the model does.
    to_first_question = [sample for sample in samples if sample["prompt"] == samples[0]["prompt"]]
    sample = max(to_first_question, key=lambda sample: (sample["score"] or 0, sample["length"]))
    prompt = as_dialogue(sample["prompt"])[-SAMPLE_CHARACTERS:]
    completion = as_dialogue(sample["completion"])[:SAMPLE_CHARACTERS]
    title = f"A response to the first question (score {sample['score'] or 0:g}; none scored higher)"
    print(printable(f"{title}:\n{prompt}\n{completion}\n"))


def _print_results(trainer: VLNormGRPOTrainer, best_checkpoint: str | None) -> None:
    folder = Path(trainer.args.output_dir)
    lines = [
        f"{what} {folder / file}."
        for what, file in (("The curves are in", CURVES_FILE), ("The model card is", CARD_FILE))
        if (folder / file).exists()
    ]
    if is_peft_model(trainer.model) and not trainer.model.active_peft_config.is_prompt_learning:
        lines.append(f"To turn the adapter into a plain model, run: vlnorm merge {shlex.quote(str(folder))}")
    which = f" (that of {best_checkpoint})" if best_checkpoint else ""
    print("\n".join([*lines, f"The model{which} is in {trainer.args.output_dir}."]), flush=True)
