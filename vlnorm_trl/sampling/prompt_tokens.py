"""Give the model the prompt that the user meant: one start token, and an assistant's message left open."""

from collections.abc import Callable
from typing import Any

from ..errors import InputError, first_line

_GOING_ON = {"add_generation_prompt": False, "continue_final_message": True}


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


def with_one_start_token(prompt: Any, ids: list[int], tokenizer: Any) -> list[int]:
    """A rendered chat template may begin with the start token, and the tokenizer then adds its own."""
    start = tokenizer.bos_token
    begins_with_one = (
        isinstance(prompt, str) and start and prompt.startswith(start) and not prompt.startswith(2 * start)
    )
    return ids[1:] if begins_with_one and list(ids[:2]) == [tokenizer.bos_token_id] * 2 else ids
