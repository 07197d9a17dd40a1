"""Between text and tokens: the prompt that the user meant, and what a reward should see of a response."""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import groupby
from typing import Any

from vlnorm_rewards.extraction import ends_in_think

from ..errors import InputError, first_line

_GOING_ON = {"add_generation_prompt": False, "continue_final_message": True}
_READ_BY_OUR_VERIFIERS = ("think", "answer")


def ends_with_the_assistant(messages: Any) -> bool:
    """Such a prompt gives the beginning of the response, as with an open `<think>`."""
    last = messages[-1] if isinstance(messages, list) and messages else None
    return isinstance(last, dict) and last.get("role") == "assistant" and not last.get("tool_calls")


def turn_options(messages: Any) -> dict[str, bool]:
    """The chat template's options for where the response begins."""
    return _GOING_ON if ends_with_the_assistant(messages) else {"add_generation_prompt": True}


def with_last_message_open(apply_chat_template: Callable[..., Any], conversation: list[Any], **options: Any) -> Any:
    """In the place of TRL's call for a batch, which closes every last message and begins a new turn."""
    goes_on = set(map(ends_with_the_assistant, conversation))
    if goes_on == {False}:
        return apply_chat_template(conversation=conversation, **options)
    if goes_on == {True}:
        try:
            return apply_chat_template(conversation=conversation, **options | _GOING_ON)
        except ValueError as error:
            raise InputError(
                "A prompt ends with the assistant's message, but the chat template cannot leave that open: "
                f"{first_line(error):.200} Render the prompts yourself, and pass them as text."
            ) from error
    rows = [with_last_message_open(apply_chat_template, [messages], **options) for messages in conversation]
    if any(row.keys() - {"input_ids", "attention_mask"} for row in rows):
        raise InputError("With a vision model, either all prompts or none may end with the assistant's message.")
    return {"input_ids": [row["input_ids"][0] for row in rows]}


def runs_by_start_token(prompts: Sequence[Any], start: str | None) -> list[list[Any]]:
    """Text prompts may or may not bring their own start token. TRL judges a whole call by its first prompt."""
    runs = groupby(prompts, lambda prompt: bool(start and isinstance(prompt, str) and prompt.startswith(start)))
    return [list(run) for _, run in runs]


def with_special_tags(
    completions: list[Any], completion_ids: Sequence[Any], tokenizer: Any, end_ids: Collection[Any]
) -> list[Any]:
    """TRL's completions, with the tags that its decoding dropped. One that was parsed or edited stays as it is."""
    try:
        special = {number: token.content for number, token in tokenizer.added_tokens_decoder.items() if token.special}
    except (AttributeError, NotImplementedError):  # Mistral's own tokenizer has no added tokens
        return completions
    tags = _tags({number: text for number, text in special.items() if number not in end_ids}, tokenizer)
    if not tags:
        return completions
    dropped = (special.keys() | set(tokenizer.all_special_ids)) - tags

    def restored(completion: Any, ids: Sequence[int]) -> Any:
        if tags.isdisjoint(ids):
            return completion
        plain = tokenizer.decode(ids, skip_special_tokens=True)
        text = tokenizer.decode([number for number in ids if number not in dropped])
        if isinstance(completion, str):
            return text if completion == plain else completion
        is_plain = completion == [{"role": "assistant", "content": plain}]
        return [{"role": "assistant", "content": text}] if is_plain else completion

    return [restored(*pair) for pair in zip(completions, completion_ids, strict=True)]


def _tags(special: dict[int, str], tokenizer: Any) -> set[int]:
    """A special token is a tag if it has the form `<name>` or `</name>`, and `</name>` is a token. `<s>` is no tag.

    `special` lacks the tokens that end a response, since those are no tags either.
    """
    of_the_sequence = (tokenizer.bos_token, tokenizer.eos_token, tokenizer.pad_token)
    texts = set(special.values()).difference(of_the_sequence)
    names = {match[1] for text in texts if (match := re.fullmatch(r"</([\w-]+)>", text))}
    forms = {f"<{slash}{name}>" for name in (*names, *_READ_BY_OUR_VERIFIERS) for slash in ("", "/")}
    return {number for number, text in special.items() if text in forms and text in texts}


def still_thinking(
    prompts: Sequence[Any], completion_ids: Sequence[Any], render: Callable[[Any], str], tokenizer: Any
) -> list[bool]:
    """For each response, whether it ends inside a `<think>` that the chat template opened.

    A reward cannot see that in the messages. The tokens are read, since decoding may drop tags.
    """
    opened = []
    for prompt, same in groupby(prompts):
        opened += [isinstance(prompt, list) and render(prompt).rstrip().endswith("<think>")] * len(list(same))
    return [
        is_open and ends_in_think(tokenizer.decode(ids), True)
        for is_open, ids in zip(opened, completion_ids, strict=True)
    ]
