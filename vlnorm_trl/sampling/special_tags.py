"""Keep tags such as `<answer>` in a response's text, even where the tokenizer holds them as special tokens."""

import re
from collections.abc import Sequence
from typing import Any

_READ_BY_OUR_VERIFIERS = ("think", "answer")


def with_special_tags(completions: list[Any], completion_ids: Sequence[Any], tokenizer: Any) -> list[Any]:
    """TRL's completions, with the tags that its decoding dropped. One that was parsed or edited stays as it is."""
    try:
        special = {number: token.content for number, token in tokenizer.added_tokens_decoder.items() if token.special}
    except (AttributeError, NotImplementedError):  # Mistral's own tokenizer has no added tokens
        return completions
    tags = _tags(special, tokenizer)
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
    """A special token is a tag if it has the form `<name>` or `</name>`, and `</name>` is a token. `<s>` is no tag."""
    of_the_sequence = (tokenizer.bos_token, tokenizer.eos_token, tokenizer.pad_token)
    texts = set(special.values()).difference(of_the_sequence)
    names = {match[1] for text in texts if (match := re.fullmatch(r"</([\w-]+)>", text))}
    forms = {f"<{slash}{name}>" for name in (*names, *_READ_BY_OUR_VERIFIERS) for slash in ("", "/")}
    return {number for number, text in special.items() if text in forms and text in texts}
