"""Fuzz both verifiers: `python benchmarks/fuzz_verifiers.py [SECONDS]`. No input may raise, or outlast its limit."""

import logging
import sys
import time

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from vlnorm_rewards import countdown_reward, math_reward
from vlnorm_rewards.pool import shared_workers

COMMANDS = r"""\frac \frac{1}{2} \sqrt \pi \pm \approx \in \le \cup \infty \{ \} \\ \times \sin \sum \int \text{ \pmod
    \overline{3} \begin{pmatrix} \end{pmatrix} \mathbb{Z} \boxed{ <answer> </answer> <think> </think> Answer:"""
WORDS = [" or ", " for all ", "Yes", " cm", "f(x)", "e5", "#### ", "10", "999999999"]
PIECES = [*"0123456789xkCein+-*/^_=<>,.;:!|&()[]{} $%\n\f\t²√½９", *COMMANDS.split(), *WORDS]
SHORT = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
TEXTS = SHORT | st.builds(lambda a, part, n, b: a + part * n + b, SHORT, SHORT, st.integers(1, 3000), SHORT) | st.text()
GOLDS = SHORT | st.sampled_from(["7", r"\frac{1}{2}", "x+1", "(1, 2)", "x < 3", "f(x) = kx", "Yes", "5 cm", "1, 2"])
WRAPS = st.sampled_from([r"\boxed{%s}", "<answer>%s</answer>", "#### %s", "Answer: %s", "%s"])
RESTART_SECONDS = 10  # a worker that was killed is started again


def main(seconds: str = "600") -> None:
    logging.disable(logging.WARNING)
    deadline, times = time.monotonic() + float(seconds), []

    @settings(max_examples=200, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    @given(TEXTS, WRAPS, GOLDS, TEXTS, st.sampled_from([None, "hashes", "answer_line"]))
    def neither_raises_or_hangs(text: str, wrap: str, gold: str, prompt: str, form: str | None) -> None:
        started = time.monotonic()
        rewards = math_reward([wrap % text], [gold], prompts=[prompt], answer_form=form)
        rewards += countdown_reward([wrap % text], [[1, 2, 10]], [7], prompts=[prompt])
        times.append(time.monotonic() - started)
        assert set(rewards) <= {0.0, 1.0} and times[-1] < shared_workers().seconds + RESTART_SECONDS

    while time.monotonic() < deadline:
        neither_raises_or_hangs()
    print(f"{len(times):,} inputs, none raised. The slowest took {max(times):.1f} s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
