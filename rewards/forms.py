"""The forms in which a prompt can ask for the final answer."""

import re

# How a right response ends in each. `boxed` also covers `<answer>` tags.
FORMS = {"boxed": "\\boxed{%s}", "answer_line": "Answer: %s", "hashes": "#### %s"}

_QUOTE = "[\"'`“‘*]"
_AS_IN = r"\b(?:after|as|by|form|format|line|prefix|with|write|writing):? +"
_ASKS_FOR = {
    "answer_line": re.compile(
        rf"(?:{_QUOTE}|{_AS_IN})(?:final )?answer:|\banswer: *(?:\$answer|[<\[{{…]|\.\.\.|\\boxed)", re.IGNORECASE
    ),
    # Not a Markdown heading.
    "hashes": re.compile(rf"(?:{_QUOTE}|{_AS_IN})####|#### *(?:[<\[{{$]|-?[\d.,]+ *$)", re.MULTILINE),
    "boxed": re.compile(
        r"\\boxed|oxed ?\{|\\fbox|<answer>|\b(?:answer|result) (?:with)?in(?:side)? a box", re.IGNORECASE
    ),
}


def asked_form(prompt: str) -> str | None:
    """The form that the prompt's text asks for, if any."""
    return next((form for form, request in _ASKS_FOR.items() if request.search(prompt)), None)
