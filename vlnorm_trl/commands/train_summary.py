"""The closing message of `vlnorm train`."""

from ..runs.console import as_dialogue, print_table, printable
from ..runs.history import evaluations, headline_keys
from ..trainer import VLNormGRPOTrainer

SAMPLE_CHARACTERS = 1200


def print_summary(trainer: VLNormGRPOTrainer) -> None:
    if trainer.stopped:
        print(trainer.stopped, flush=True)
        return
    best = trainer.args.load_best_model_at_end and trainer.state.best_model_checkpoint
    is_the_last = not best or trainer.state.best_global_step == trainer.state.global_step
    if scored := evaluations(trainer.state.log_history):
        before = scored[0]
        after = next((e for e in scored if best and e["step"] == trainer.state.best_global_step), scored[-1])
        keys = [key for key in [*headline_keys(after), "eval_completions/mean_length"] if key in after]
        header = ["", f"before (step {before['step']})", f"{'best' if best else 'after'} (step {after['step']})"]
        print_table(header, [(key, before.get(key, ""), after[key]) for key in keys])
    samples = [sample for of_set in trainer.eval_samples.values() for sample in of_set]
    if samples and is_the_last:
        # The first question's best response, and of those the longest, shows most of what the model does.
        first = [sample for sample in samples if sample["prompt"] == samples[0]["prompt"]]
        sample = max(first, key=lambda sample: (sample["score"] or 0, sample["length"]))
        prompt = as_dialogue(sample["prompt"])[-SAMPLE_CHARACTERS:]
        completion = as_dialogue(sample["completion"])[:SAMPLE_CHARACTERS]
        title = f"The best response to the first question (score {sample['score'] or 0:g})"
        print(printable(f"{title}:\n{prompt}\n{completion}\n"))
    if not trainer.progress.anything_solved:
        print("No training response was solved in this run, so the task reward gave nothing to learn from.")
    print(f"The model{f' (that of {best})' if best else ''} is in {trainer.args.output_dir}.", flush=True)
