"""Train the starter model on generated search traces: `python scripts/train_starter.py OUTPUT_DIR`.

The teacher tries sign patterns in random order and often gives up after a miss. So the starter learns the
arithmetic but not persistence, which is left for RL, and its response lengths vary widely.
"""

import argparse
import itertools
import random
import time
from collections.abc import Iterator

import torch
from tokenizers.pre_tokenizers import ByteLevel
from transformers import Qwen2Config, Qwen2ForCausalLM, Qwen2Tokenizer, get_wsd_schedule, set_seed

from vlnorm_trl.data.puzzles import TARGETS, Puzzle, draw_puzzle

GIVE_UP_CHANCE = 0.3
# A few patient traces show the model the long searches that RL will lead it to.
PATIENT_SHARE, PATIENT_GIVE_UP_CHANCE = 0.1, 0.08
RANDOM_TARGET_SHARE = 0.1
MAX_TOKENS = 256
BATCH_SIZE = 32
BATCHES_SORTED_TOGETHER = 16


def attempt(nums: tuple[int, ...], signs: tuple[int, ...]) -> tuple[str, str, int]:
    """The working, the expression and the value of one sign pattern. Additions come first."""
    (total, _), *rest = sorted(zip(nums, signs, strict=True), key=lambda term: -term[1])
    working = expression = str(total)
    for number, sign in rest:
        term = f"{'+' if sign > 0 else '-'}{number}"
        expression += term
        if total >= 0:
            total += sign * number
            working += term + (f"={total}" if total >= 0 else "<0")
    return working, expression, total


def search_trace(puzzle: Puzzle, rng: random.Random) -> str:
    patterns = [signs for signs in itertools.product((1, -1), repeat=len(puzzle.nums)) if 1 in signs]
    rng.shuffle(patterns)
    give_up_chance = PATIENT_GIVE_UP_CHANCE if rng.random() < PATIENT_SHARE else GIVE_UP_CHANCE
    lines = []
    for signs in patterns:
        working, expression, value = attempt(puzzle.nums, signs)
        lines.append(working + (" yes" if value == puzzle.target else " no"))
        if value == puzzle.target or rng.random() < give_up_chance:
            break
    return "\n".join(lines) + f"</think><answer>{expression}</answer>"


def draw_example(rng: random.Random) -> tuple[str, str]:
    puzzle = draw_puzzle(rng, rng.choice((3, 3, 4)))
    if rng.random() < RANDOM_TARGET_SHARE:
        puzzle = puzzle._replace(target=rng.choice(TARGETS))
    if puzzle.held_out:
        return draw_example(rng)
    return f"{list(puzzle.nums)}={puzzle.target}<think>", search_trace(puzzle, rng)


def build_tokenizer() -> Qwen2Tokenizer:
    """One token a byte, so any text can be encoded, plus one for each word of the traces."""
    vocab = {symbol: index for index, symbol in enumerate([*sorted(ByteLevel.alphabet()), "<|endoftext|>"])}
    tokenizer = Qwen2Tokenizer(vocab=vocab, merges=[])
    tokenizer.add_tokens(["<think>", "</think>", "<answer>", "</answer>", " yes", " no", ", "])
    return tokenizer


def batches(tokenizer: Qwen2Tokenizer, rng: random.Random) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
    """Right-padded (input_ids, labels). Rows of like length share a batch, to spare padding."""
    while True:
        prompts, traces = zip(*(draw_example(rng) for _ in range(BATCH_SIZE * BATCHES_SORTED_TOGETHER)), strict=True)
        rows = []
        for prompt, trace in zip(tokenizer(prompts).input_ids, tokenizer(traces).input_ids, strict=True):
            trace = [*trace, tokenizer.eos_token_id]
            rows.append(torch.tensor([prompt + trace, [-100] * len(prompt) + trace]).T[:MAX_TOKENS])
        rows.sort(key=len)
        # A step takes two halves at random, so that it seldom sees traces of one length alone.
        halves = [rows[start : start + BATCH_SIZE // 2] for start in range(0, len(rows), BATCH_SIZE // 2)]
        rng.shuffle(halves)
        for half in halves:
            padded = torch.nn.utils.rnn.pad_sequence(half, batch_first=True, padding_value=-100)
            yield padded[..., 0].clamp(min=0), padded[..., 1].contiguous()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output_dir")
    parser.add_argument("--steps", type=int, default=4500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    set_seed(args.seed)
    tokenizer = build_tokenizer()
    model = Qwen2ForCausalLM(
        Qwen2Config(
            vocab_size=len(tokenizer),
            hidden_size=128,
            intermediate_size=352,
            num_hidden_layers=4,
            num_attention_heads=4,
            num_key_value_heads=4,
            max_position_embeddings=1024,
            tie_word_embeddings=True,
            eos_token_id=tokenizer.eos_token_id,
            pad_token_id=tokenizer.eos_token_id,
        )
    )
    matrices = [p for name, p in model.named_parameters() if p.ndim == 2 and "embed" not in name]
    others = [p for name, p in model.named_parameters() if p.ndim != 2 or "embed" in name]
    optimizers = [
        torch.optim.Muon(matrices, lr=3e-3, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, lr=3e-3, weight_decay=0.0),
    ]
    schedules = [get_wsd_schedule(optimizer, 100, args.steps // 2, args.steps) for optimizer in optimizers]

    stream = batches(tokenizer, random.Random(args.seed))
    started, losses = time.monotonic(), []
    for step in range(1, args.steps + 1):
        halves = [next(stream), next(stream)]
        tokens = sum(int((labels != -100).sum()) for _, labels in halves)
        for input_ids, labels in halves:
            with torch.autocast("cpu", torch.bfloat16):
                loss = model(input_ids=input_ids, labels=labels, num_items_in_batch=tokens, use_cache=False).loss
            loss.backward()
            losses.append(2 * loss.item())
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        if step % 250 == 0 or step == args.steps:
            print(f"step {step}: loss {sum(losses) / len(losses):.4f}, {time.monotonic() - started:.0f} s", flush=True)
            losses.clear()
            model.save_pretrained(args.output_dir)
            tokenizer.save_pretrained(args.output_dir)


if __name__ == "__main__":
    main()
