"""Sampled tokens that have no reward yet, and a batch of them that was sampled before TRL asked for it."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from accelerate.utils import gather_object

Ids = list[int]
# TRL's `_generate_single_turn`, from prompts to three columns: token ids, log-probabilities and candidate sets.
Turn = Callable[[list[Ids]], tuple[Any, Any, Any]]


class Response(NamedTuple):
    ids: Ids
    logprobs: list[float | None] | None  # under the weights that sampled each token
    candidates: Any  # the tokens that top-k or top-p left at each place, where TRL asks for them


def from_columns(columns: tuple[Any, Any, Any]) -> list[Response]:
    ids, logprobs, candidates = columns
    absent = [None] * len(ids)
    return [Response(*row) for row in zip(ids, logprobs or absent, candidates or absent, strict=True)]


def to_columns(responses: Sequence[Response]) -> tuple[Any, Any, Any]:
    """As `_generate_single_turn` returns them."""
    logprobs = [response.logprobs for response in responses]
    candidates = [response.candidates for response in responses]
    return (
        [list(response.ids) for response in responses],
        None if any(row is None for row in logprobs) else logprobs,
        None if any(row is None for row in candidates) else candidates,
    )


@dataclass(frozen=True)
class SampledAhead:
    """This rank's responses for one batch, from partial rollouts or from an evaluation's single call of vLLM."""

    prompts: list[Ids]
    responses: Callable[[], list[Response]]  # one for each prompt. It may sample on its first call
    settings: Any  # the sampling settings that they are for
    is_required: bool  # whether a batch that cannot use them is an error

    def match_on_all_ranks(self, prompts: list[Ids], settings: Any) -> list[Response] | None:
        """The responses in the order of `prompts`. None if an override has changed a rank's prompts or settings."""
        same_prompts = Counter(map(tuple, prompts)) == Counter(map(tuple, self.prompts))
        if not all(gather_object([same_prompts and settings == self.settings])):
            return None
        by_prompt: dict[tuple[int, ...], deque[Response]] = defaultdict(deque)
        for prompt, response in zip(self.prompts, self.responses(), strict=True):
            by_prompt[tuple(prompt)].append(response)
        return [by_prompt[tuple(prompt)].popleft() for prompt in prompts]
