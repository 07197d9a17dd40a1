"""Add a reward of your own to a verifier. This runs on a CPU, with the small model that ships with the package."""

from datasets import Dataset

from vlnorm_rewards import countdown_reward
from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.shipped import model_path


def within_budget(completion_ids, budget, **kwargs):
    """1 for a response that keeps to its puzzle's token budget.

    A reward gets `prompts`, `completions`, `completion_ids` and each column of the data set, such as `budget`.
    Each is a list with one entry for each response. Return one number for each, or None where it does not apply.
    """
    return [float(len(ids) <= limit) for ids, limit in zip(completion_ids, budget, strict=True)]


# The model knows one kind of puzzle: reach the target by adding and subtracting all of the numbers.
puzzles = [{"nums": [a, b, 7], "target": a + b - 7, "budget": 60} for a in range(20, 50) for b in range(10, 20)]
dataset = Dataset.from_list([{"prompt": f"{row['nums']}={row['target']}<think>", **row} for row in puzzles])

args = VLNormGRPOConfig(
    output_dir="runs/custom_reward",
    reward_weights=[1.0, 0.1],
    # Train only on puzzles with both solved and unsolved responses. The first reward decides what is solved.
    dynamic_sampling=True,
    per_device_train_batch_size=32,
    max_completion_length=160,
    learning_rate=1e-4,
    max_steps=20,
    bf16=False,
)
trainer = VLNormGRPOTrainer(
    model_path("starter"), reward_funcs=[countdown_reward, within_budget], args=args, train_dataset=dataset
)
trainer.train()  # each reward is logged under its name, as in `rewards/within_budget/mean`
