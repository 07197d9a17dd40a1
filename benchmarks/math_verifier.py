"""`math_reward` against TRL's `accuracy_reward`: `python benchmarks/math_verifier.py FILE.jsonl ...`.

Each line holds completions (`code`), a gold (`gt`) and labels (`score`). Each answer is seen once, and the time
includes starting the workers.
"""

import json
import sys
import time
from pathlib import Path

from trl.rewards import accuracy_reward

from vlnorm_rewards import math_reward
from vlnorm_trl.runs.console import print_table


def main() -> None:
    rows = [json.loads(line) for name in sys.argv[1:] for line in Path(name).read_text("utf-8").splitlines()]
    completions = [[{"role": "assistant", "content": row["code"][0]}] for row in rows]
    golds = [row["gt"] for row in rows]
    verifiers = {
        # Boxed, since it cannot read many golds bare, and would skip them.
        "accuracy_reward": lambda: accuracy_reward(completions, [rf"\boxed{{{gold}}}" for gold in golds]),
        "math_reward": lambda: math_reward(completions, golds),
    }
    table = []
    for name, verifier in verifiers.items():
        started = time.perf_counter()
        rewards = verifier()
        seconds = time.perf_counter() - started
        agreed = sum(bool(reward) == row["score"][0] for reward, row in zip(rewards, rows, strict=True))
        table.append((name, seconds, f"{agreed} / {len(rows)}"))
    print_table(("verifier", "seconds", "agrees with the labels"), table)
    print(f"math_reward is {table[0][1] / table[1][1]:.2f} times as fast.")


if __name__ == "__main__":
    main()
