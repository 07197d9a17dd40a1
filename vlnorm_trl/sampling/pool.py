"""Groups that have been drawn and not yet trained on. They are plain data, the same on every process."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypedDict


class Response(TypedDict):
    ids: list[int]
    logprobs: list[float | None]  # under the weights that sampled each token
    candidates: list[list[int]] | None  # the tokens that top-k or top-p left at each place, where TRL asks for them
    segments: list[list[int]]  # the optimizer step that each was sampled at, and its tokens
    is_finished: bool


class Group(TypedDict):
    row: int  # of the data set
    prompt_ids: list[int]
    responses: list[Response]  # none if they are to be sampled in one go


class Segment(NamedTuple):
    ids: list[int]
    logprobs: list[float | None]
    candidates: Any
    ends: bool


def new_group(row: int, prompt_ids: Sequence[int] = (), size: int = 0) -> Group:
    responses = [Response(ids=[], logprobs=[], candidates=None, segments=[], is_finished=False) for _ in range(size)]
    return Group(row=row, prompt_ids=list(prompt_ids), responses=responses)


def is_whole(group: Group) -> bool:
    return all(response["is_finished"] for response in group["responses"])


def append(response: Response, segment: Segment, step: int, has_stopped: Callable[[list[int]], bool]) -> None:
    """The engine does not see a stop string that began in an earlier segment, so the response is cut where it ends."""
    before, kept = response["ids"], len(segment.ids)
    stops = bool(before) and has_stopped(before + segment.ids)
    if stops:
        kept = bisect_left(range(kept + 1), True, lo=1, key=lambda count: has_stopped(before + segment.ids[:count]))
    response["ids"] = before + segment.ids[:kept]
    response["logprobs"] += segment.logprobs[:kept]
    if segment.candidates is not None:
        response["candidates"] = (response["candidates"] or []) + [list(own) for own in segment.candidates[:kept]]
    response["segments"].append([step, kept])
    response["is_finished"] = segment.ends or stops


def ages(groups: Sequence[Group], step: int, steps_a_batch: float) -> dict[str, float]:
    """Of a batch's tokens, in generation batches. A stale token is from other weights than those of `step`."""
    segments = [segment for group in groups for response in group["responses"] for segment in response["segments"]]
    total = sum(tokens for _, tokens in segments)
    return {
        "mean_age": sum((step - then) * tokens for then, tokens in segments) / total / steps_a_batch,
        "max_age": max(step - then for then, _ in segments) / steps_a_batch,
        "stale_share": sum(tokens for then, tokens in segments if then != step) / total,
    }
