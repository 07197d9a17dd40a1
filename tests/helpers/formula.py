"""The paper's loss, one unpadded response at a time in float64. It uses nothing of the package or of TRL."""

import copy
import statistics

import torch
from harness import GROUP, MAX_LENGTH, flat, response


def batch_of(numbers, **script):
    return [response(number, member, **script) for number in numbers for member in range(GROUP)]


def weights(lengths, aggregation="vl_norm", vl_alpha=1.0, vl_min_length=1, vl_max_length=MAX_LENGTH, **_):
    n, live = len(lengths), [length for length in lengths if length]

    def weight(length):
        if aggregation == "vl_norm":
            inverses = [max(other, vl_min_length) ** -vl_alpha for other in live]
            return max(length, vl_min_length) ** -vl_alpha / statistics.mean(inverses) / (n * vl_max_length)
        return {"grpo": 1 / (n * length), "dapo": 1 / sum(lengths), "dr_grpo": 1 / (n * vl_max_length)}[aggregation]

    return [weight(length) if length else 0.0 for length in lengths]


def balanced_weights(lengths, rewards):
    """Of one group. A response's side is that of its reward against the group's mean."""
    sides = [(reward > statistics.mean(rewards)) - (reward < statistics.mean(rewards)) for reward in rewards]
    on_side = {side: [n for n, other in zip(lengths, sides, strict=True) if n and other == side] for side in sides}
    return [len(on_side[s]) / len(lengths) / sum(on_side[s]) if n else 0.0 for n, s in zip(lengths, sides, strict=True)]


def log_probs(model, row):
    ids = torch.tensor(row["prompt"] + row["ids"])
    return model(ids[None]).logits[0, :-1].log_softmax(-1).gather(1, ids[1:, None])[len(row["prompt"]) - 1 :, 0]


def token_losses(logp, old, advantage, loss_type="clipped", epsilon=0.2, epsilon_high=None, delta=None, **options):
    log_ratio = logp - old
    if options.get("importance_sampling_level") == "sequence":
        log_ratio = log_ratio.mean().expand_as(logp)
    ratio = log_ratio.exp()
    if loss_type == "cispo":
        return -ratio.clamp(max=epsilon_high).detach() * advantage * logp
    if loss_type == "sapo":
        temperature = 1.0 if advantage > 0 else 1.05
        return -4 / temperature * torch.sigmoid(temperature * (ratio - 1)) * advantage
    objective = torch.minimum(ratio * advantage, ratio.clamp(1 - epsilon, 1 + (epsilon_high or epsilon)) * advantage)
    if delta and advantage < 0:  # the dual clip of Ye et al., as verl has it
        objective = objective.clamp(min=delta * advantage)
    return -objective


def gradient(model, batch, old=None, reference=None, only=None, weigh=weights, **options):
    """Of the loss of a generation batch, or of the part of it from the rows for which `only` is true."""
    model, old, reference = (copy.deepcopy(m or model).double().eval() for m in (model, old, reference))
    model.zero_grad()
    lengths = [0 if row["masked"] else sum(row["own_tokens"]) for row in batch]
    starts = range(0, len(batch), GROUP)
    if options.get("aggregation") == "prompt_mean":
        options |= {"aggregation": "dapo", "aggregation_scope": "group"}
    if options.get("aggregation") == "balanced":
        rewards = [row["reward"] for row in batch]
        groups = [balanced_weights(lengths[start : start + GROUP], rewards[start : start + GROUP]) for start in starts]
        xs = [x / len(starts) for group in groups for x in group]
    elif options.get("aggregation_scope") == "group":
        xs = [x / len(starts) for start in starts for x in weigh(lengths[start : start + GROUP], **options)]
    else:
        xs = weigh(lengths, **options)
    spread = statistics.stdev(row["reward"] for row in batch)

    for index, (row, x) in enumerate(zip(batch, xs, strict=True)):
        if row["masked"] or (only and not only(row)):
            continue
        rewards = [other["reward"] for other in batch[index - index % GROUP :][:GROUP]]
        scale = {"group": statistics.stdev(rewards) + 1e-4, "batch": spread + 1e-4, "none": 1}
        advantage = (row["reward"] - statistics.mean(rewards)) / scale[options.get("scale_rewards", "group")]
        if options.get("leave_one_out"):
            advantage = row["reward"] - (sum(rewards) - row["reward"]) / (GROUP - 1)
        own = torch.tensor(row["own_tokens"], dtype=torch.bool)
        logp, old_logp = log_probs(model, row)[own], log_probs(old, row)[own].detach()
        losses = token_losses(logp, old_logp, advantage, **options)
        if options.get("vllm_importance_sampling_correction"):
            gap = old_logp - torch.tensor(row["sampler_logps"])[own]
            by_token = options["vllm_importance_sampling_mode"] == "token_truncate"
            losses = losses * (gap.exp().clamp(max=3) if by_token else gap.sum().exp() * (gap.sum().exp() <= 3))
        if beta := options.get("beta"):
            gap = log_probs(reference, row)[own].detach() - logp
            losses = losses + beta * (gap.exp() - gap - 1) * (logp - old_logp).exp()
        (x * losses.sum()).backward()
    return flat(torch.zeros_like(p) if p.grad is None else p.grad for p in model.parameters())


def update(model, batch, steps=1, learning_rate=1.0, **options):
    """Weights before minus weights after SGD steps that each take the whole batch."""
    current = copy.deepcopy(model).double()
    for _ in range(steps):
        step = learning_rate * gradient(current, batch, old=model, reference=model, **options)
        torch.nn.utils.vector_to_parameters(flat(current.parameters()) - step, current.parameters())
    return flat(model.parameters()) - flat(current.parameters())
