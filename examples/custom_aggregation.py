"""Weight responses by a rule of your own. This runs on a CPU, with the small model that ships with the package."""

from datasets import Dataset

from vlnorm_rewards import countdown_reward
from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.shipped import model_path


class CappedTrainer(VLNormGRPOTrainer):
    """VL Norm, except that no response weighs more than twice the median one."""

    def response_weights(self, lengths, group_size):
        # `lengths` covers the whole generation batch, from all GPUs. Return one weight for each response.
        # The loss is the sum, over responses, of that weight times the sum of the response's token losses.
        weights = super().response_weights(lengths, group_size)
        return weights.clamp(max=2 * weights.median())


# The model knows one kind of puzzle: reach the target by adding and subtracting all of the numbers.
puzzles = [{"nums": [a, b, 7], "target": a + b - 7} for a in range(20, 50) for b in range(10, 20)]
dataset = Dataset.from_list([{"prompt": f"{row['nums']}={row['target']}<think>", **row} for row in puzzles])

args = VLNormGRPOConfig(
    output_dir="runs/custom_aggregation",
    per_device_train_batch_size=32,
    max_completion_length=160,
    learning_rate=1e-4,
    max_steps=20,
    bf16=False,
)
trainer = CappedTrainer(model_path("starter"), reward_funcs=countdown_reward, args=args, train_dataset=dataset)
trainer.train()  # the logged `weights/max_share` is the heaviest response's share of its batch
