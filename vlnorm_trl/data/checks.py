"""What to know about data before training on it. Each check leaves a note with a count and examples."""

from collections.abc import Collection, Hashable
from typing import Any

from vlnorm_rewards import uncheckable_golds

from ..errors import InputError
from .reader import TaskData

_TOKENIZED_AT_ONCE = 2000


def note_uncheckable_golds(data: TaskData) -> None:
    if "answer" in data.columns:
        golds = data.values("answer")
        what = "kept with a gold answer that the verifier cannot read, so only the same text is accepted"
        data.note_rows(uncheckable_golds(golds), what, golds.__getitem__)


def token_counts(dataset: Any, tokenizer: Any, name: str) -> list[int]:
    lengths = []
    for batch in dataset.select_columns("prompt").iter(_TOKENIZED_AT_ONCE):
        prompts = batch["prompt"]
        if not isinstance(prompts[0], str):
            if not tokenizer.chat_template:
                raise InputError(f"The prompts of {name} are messages, but the model has no chat template.")
            prompts = tokenizer.apply_chat_template(prompts, add_generation_prompt=True, tokenize=False)
        lengths += [len(ids) for ids in tokenizer(prompts, verbose=False)["input_ids"]]
    return lengths


def drop_long_prompts(data: TaskData, tokenizer: Any, limit: int) -> TaskData:
    lengths = token_counts(data.dataset, tokenizer, data.name)
    too_long = [index for index, length in enumerate(lengths) if length > limit]
    if len(too_long) == len(lengths):
        raise InputError(
            f"Every prompt of {data.name} is longer than {limit} tokens; the shortest has {min(lengths)}. "
            "Raise `max_prompt_length`, or shorten `prompt_template` or `max_completion_length`."
        )
    data.note_rows(too_long, f"dropped for a prompt of more than {limit} tokens", lengths.__getitem__)
    return data.keep([index for index, length in enumerate(lengths) if length <= limit]) if too_long else data


def rows_by_question(data: TaskData) -> list[list[int]]:
    """The rows of each distinct question, in the order in which they first appear."""
    rows: dict[Hashable, list[int]] = {}
    for index, key in enumerate(_identities(data, _kind(data.columns))):
        rows.setdefault(key, []).append(index)
    return list(rows.values())


def note_repeats(data: TaskData) -> None:
    first = {index: rows[0] for rows in rows_by_question(data) for index in rows[1:]}
    data.note_rows(sorted(first), "kept, though an earlier row has the same question", lambda i: data.places[first[i]])


def _kind(columns: Collection[str]) -> str:
    return next((column for column in ("nums", "question") if column in columns), "prompt")


def note_overlap(test: TaskData, train: TaskData) -> None:
    kind = _kind(set(test.columns) & set(train.columns))
    seen, keys = set(_identities(train, kind)), _identities(test, kind)
    repeats = [index for index, key in enumerate(keys) if key in seen]
    test.note_rows(repeats, "kept, though the training set has the same question", keys.__getitem__)


def _identities(data: TaskData, kind: str) -> list[Hashable]:
    """Equal for the same puzzle in another order, and for the same question in other spacing or case."""
    if kind == "nums":
        return [(tuple(sorted(n)), t) for n, t in zip(data.values("nums"), data.values("target"), strict=True)]
    return [" ".join(str(text).lower().split()) for text in data.values(kind)]
