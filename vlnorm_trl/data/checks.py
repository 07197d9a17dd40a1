"""What to know about data before training on it. Each check leaves a note with a count and examples."""

import io
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from vlnorm_rewards import uncheckable_golds

from ..errors import InputError
from .reader import EMPTY_PROMPT, TaskData

_TOKENIZED_AT_ONCE = 2000


def note_uncheckable_golds(data: TaskData) -> None:
    if "answer" in data.columns:
        golds = data.values("answer")
        what = "kept with a gold answer that the verifier cannot read, so only the same text is accepted"
        data.note_rows(uncheckable_golds(golds), what, golds.__getitem__)


def check_same_template_columns(sets: Sequence[TaskData]) -> None:
    """Braces that one set fills in must not stay in the prompts of another."""
    for data, other in itertools.permutations(sets, 2):
        if len(data.template_columns) < len(other.template_columns):
            path = next(path for path in other.template_columns if path not in data.template_columns)
            raise InputError(
                f"`prompt_template` names the column `{path}`, which {other.name} has and {data.name} lacks. Add it "
                "there, or take it out of the template. If those braces are meant as text, set `fill_columns: false`."
            )


class Renderer(NamedTuple):
    """How the trainer turns prompts into tokens."""

    processor: Any  # a tokenizer, unless there are images
    template_options: dict[str, Any]

    def token_counts(self, data: TaskData) -> list[int]:
        tokenizer = getattr(self.processor, "tokenizer", self.processor)
        prompts = data.prompts()
        are_messages = not isinstance(prompts[0], str)
        if are_messages and not self.processor.chat_template:
            raise InputError(f"The prompts of {data.name} are messages, but the model has no chat template.")
        if tokenizer is not self.processor and are_messages:
            return self._with_images(prompts, data.images())
        lengths: list[int] = []
        for start in range(0, len(prompts), _TOKENIZED_AT_ONCE):
            texts = prompts[start : start + _TOKENIZED_AT_ONCE]
            texts = self._rendered(texts, tokenize=False) if are_messages else texts
            lengths += map(len, tokenizer(texts, add_special_tokens=not are_messages, verbose=False)["input_ids"])
        return lengths

    def _rendered(self, messages: Any, **options: Any) -> Any:
        """A last message of the assistant's is closed here and not in training, so it counts a few tokens more."""
        return self.processor.apply_chat_template(
            messages, add_generation_prompt=True, **options | self.template_options
        )

    def _with_images(self, prompts: list[Any], images: list[list[dict[str, Any]]]) -> list[int]:
        """The tokens that images add follow from their sizes, so the processor sees each size once."""
        from PIL import Image
        from trl.data_utils import prepare_multimodal_messages

        lengths, added = [], dict[Any, int]()
        for prompt, stored in zip(prompts, images, strict=True):
            opened = [Image.open(io.BytesIO(one["bytes"]) if one["bytes"] else one["path"]) for one in stored]
            messages = prepare_multimodal_messages(prompt, images=opened)
            text = len(self.processor.tokenizer(self._rendered(messages, tokenize=False))["input_ids"])
            if (sizes := tuple(image.size for image in opened)) not in added:
                added[sizes] = len(self._rendered([messages], tokenize=True, return_dict=True)["input_ids"][0]) - text
            lengths.append(text + added[sizes])
        return lengths


def drop_long_prompts(data: TaskData, renderer: Renderer, limit: int) -> TaskData:
    lengths = renderer.token_counts(data)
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
    for index, key in enumerate(_identities(data, _kind(data))):
        rows.setdefault(key, []).append(index)
    return list(rows.values())


def note_repeats(data: TaskData) -> None:
    first = {index: rows[0] for rows in rows_by_question(data) for index in rows[1:]}
    data.note_rows(sorted(first), "kept, though an earlier row has the same question", lambda i: data.places[first[i]])


def _kind(*sets: TaskData) -> str:
    """What tells the questions of these sets apart. A bare question does not, if the template adds other columns."""
    fields = ("nums",) if any(data.template_columns for data in sets) else ("nums", "question")
    return next((field for field in fields if all(field in data.columns for data in sets)), "prompt")


def note_overlap(test: TaskData, train: TaskData) -> None:
    kind = _kind(test, train)
    seen, keys = set(_identities(train, kind)), _identities(test, kind)
    repeats = [index for index, key in enumerate(keys) if key in seen]
    detail = test.question_text if kind == "prompt" else keys.__getitem__  # such as a puzzle's numbers
    test.note_rows(repeats, "kept, though the training set has the same question", detail)


def _identities(data: TaskData, kind: str) -> list[Hashable]:
    """Equal for the same puzzle in another order, and for the same question in other spacing or case."""
    if kind == "nums":
        return [(tuple(sorted(n)), t) for n, t in zip(data.values("nums"), data.values("target"), strict=True)]
    questions = data.prompts() if kind == "prompt" else data.values(kind)
    identities: list[Hashable] = []
    for row, (question, images) in enumerate(zip(questions, data.images(), strict=True)):
        text = " ".join(str(question).lower().split())
        if kind == "prompt" and isinstance(question, list) and question[-1:] == EMPTY_PROMPT:
            identities.append(data.fingerprints[row])  # an environment writes the question from the row
        elif images:
            identities.append((text, hash(tuple(image["bytes"] or image["path"] for image in images))))
        else:
            identities.append(text)
    return identities
