"""Which of a user's overrides turns off what. docs/subclassing.md says the same for users."""

from collections.abc import Callable, Collection

from trl import GRPOTrainer

from .ownership import replaced_method

# Takes an entry of `ReliesOn`. Returns words such as "your own `_compute_loss`", or None if nothing is overridden.
FindOverride = Callable[[tuple[str, ...]], str | None]


class ReliesOn:
    """For each speed-up or assumption, the methods that must be this package's or TRL's for it to hold."""

    # Skipping rows and regrouping them. An override may count on seeing every row, in TRL's micro-batches.
    PACKING = (
        "training_step",
        "_prepare_inputs",
        "compute_loss",
        "_compute_loss",
        "_get_per_token_logps_and_entropies",
        "get_off_policy_mask",
        "get_gamma_weights",
    )
    # Trimming padding, and judging the sampler by the loss's log-probabilities. An override expects the real model.
    OUR_FORWARD_PASS = ("_get_per_token_logps_and_entropies",)
    # Leaving out TRL's forward passes for the old and the reference policy. An override would see zeros.
    SKIPPING_LOGPS = ("_generate_and_score_completions", "_get_per_token_logps_and_entropies")
    # Not asking vLLM for log-probabilities. They pass through each of these, so an override may read them.
    SKIPPING_SAMPLER_LOGPS = (
        "_generate_single_turn",
        "_tool_call_loop",
        "_generate",
        "_generate_and_score_completions",
        "sample_and_score",
        "_prepare_inputs",
        "training_step",
        "prediction_step",
        "compute_loss",
        "_compute_loss",
    )
    # Computing the weights only once, at the end. An override may read or scale them.
    WEIGHING_ONCE = ("_generate_and_score_completions",)
    # Drawing prompts for rounds of sampling. A user's order of prompts would be ignored, so it is refused.
    DRAWING_PROMPTS = ("_get_train_sampler", "get_train_dataloader", "_get_dataloader")
    # Taking every response for a sample of the policy. An override may have written it.
    RESPONSES_ARE_SAMPLES = ("_generate", "_generate_single_turn")
    # Trusting that the loss reads the weights. An override is watched, and told if it does not.
    LOSS_READS_WEIGHTS = ("compute_loss", "_compute_loss")
    # Refusing a run whose first step leaves no gradient. An override may have skipped the backward pass.
    BACKWARD_IN_EVERY_STEP = ("training_step",)
    # Leaving each rank its own advantages. An override needs those of all ranks.
    TRLS_ADVANTAGES = ("response_advantages",)
    # Replaying rewards under dynamic sampling. An override is not called for the batch that is trained on.
    REPLAYING_REWARDS = ("_calculate_rewards",)
    # Making an evaluation's batches. A user's choice of questions would be ignored, so that is said.
    MAKING_EVAL_BATCHES = ("get_eval_dataloader", "_get_eval_sampler")
    # Taking `args.aggregation` for the weights in use.
    NAMED_AGGREGATION = ("response_weights",)


def find_override(trainer: GRPOTrainer, our_classes: Collection[type], methods: tuple[str, ...]) -> str | None:
    """Name the first of these methods that a user has overridden or patched, in any way."""
    name = replaced_method(trainer, methods, our_classes)
    return name and f"your own `{name}`"
