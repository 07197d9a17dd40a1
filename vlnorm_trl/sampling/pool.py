"""Groups that have been drawn and not yet trained on. They are plain data, the same on every rank.

A checkpoint stores them as they are, in pool.json.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NotRequired, TypedDict


class PartialResponse(TypedDict):
    ids: list[int]
    logprobs: list[float | None]  # under the weights that sampled each token
    candidates: list[list[int]] | None  # the tokens that top-k or top-p left at each place, where TRL asks for them
    segments: list[list[int]]  # for each, the optimizer step that it was sampled at and its number of tokens
    is_finished: bool


class Group(TypedDict):
    row: int  # of the data set
    prompt_ids: list[int]
    responses: list[PartialResponse]  # empty without partial rollouts
    position: NotRequired[int]  # in the stream of prompts. Older checkpoints lack it


class Segment(NamedTuple):
    ids: list[int]
    logprobs: Any
    candidates: Any
    ends: bool


def new_group(row: int, prompt_ids: Sequence[int] = (), size: int = 0) -> Group:
    responses = [
        PartialResponse(ids=[], logprobs=[], candidates=None, segments=[], is_finished=False) for _ in range(size)
    ]
    return Group(row=row, prompt_ids=list(prompt_ids), responses=responses)


def is_finished(group: Group) -> bool:
    return all(response["is_finished"] for response in group["responses"])


def append(response: PartialResponse, segment: Segment, step: int, has_stopped: Callable[[list[int]], bool]) -> None:
    """The engine does not see a stop string that began in an earlier segment, so the response is cut where it ends."""
    before, kept = response["ids"], len(segment.ids)
    stops = bool(before) and has_stopped(before + segment.ids)
    if stops:
        kept = bisect_left(range(kept + 1), True, lo=1, key=lambda count: has_stopped(before + segment.ids[:count]))
    response["ids"] = before + segment.ids[:kept]
    response["logprobs"] += segment.logprobs[:kept]
    if segment.candidates is not None:
        new_candidates = [list(at_one_place) for at_one_place in segment.candidates[:kept]]
        response["candidates"] = (response["candidates"] or []) + new_candidates
    response["segments"].append([step, kept])
    response["is_finished"] = segment.ends or stops


def stale_tokens(response: PartialResponse, step: int) -> int:
    """How many of its first tokens were sampled under other weights than those of `step`."""
    return sum(tokens for sampled_at, tokens in response["segments"] if sampled_at != step)


def ages(groups: Sequence[Group], step: int, steps_per_batch: float) -> dict[str, float]:
    """The ages of a batch's tokens, in generation batches."""
    responses = [response for group in groups for response in group["responses"]]
    segments = [segment for response in responses for segment in response["segments"]]
    total = sum(tokens for _, tokens in segments)
    return {
        "mean_age": sum((step - sampled_at) * tokens for sampled_at, tokens in segments) / total / steps_per_batch,
        "max_age": max(step - sampled_at for sampled_at, _ in segments) / steps_per_batch,
        "stale_share": sum(stale_tokens(response, step) for response in responses) / total,
    }
