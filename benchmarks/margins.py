"""What the benchmarks of tolerances share: the model, the questions, and the table of margins."""

import sys
from collections import defaultdict

MODEL = "HuggingFaceTB/SmolLM2-360M-Instruct"
QUESTIONS = (
    "Ann has 9 pens and loses 4. How many are left?",
    "A bus has 14 riders, and 8 more get on. How many ride now?",
    "Six boxes hold 7 eggs each. How many eggs is that?",
    "Ben shares 36 cards among 4 friends. How many does each get?",
)


class Margins:
    """A margin is the allowed difference over the measured one, so a check fails below 1."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._by_case: dict[str, list[float]] = defaultdict(list)

    def add(self, case: str, measured: float, allowed: float) -> None:
        self._by_case[case].append(allowed / max(measured, 1e-12))
        print(f"{case}: {measured:.1e}, where {allowed:.1e} is allowed", file=sys.stderr, flush=True)

    def show(self) -> None:
        print(f"Margins, {self._title}")
        for case, margins in sorted(self._by_case.items()):
            print(f"  {case:<56}{''.join(f'{margin:10.3g}' for margin in margins)}", flush=True)
