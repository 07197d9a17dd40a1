"""The forms in which a prompt can ask for the final answer."""

import re

# How a right response ends in each. `boxed` also covers `<answer>` tags.
FORMS = {"boxed": "\\boxed{%s}", "answer_line": "Answer: %s", "hashes": "#### %s"}

_QUOTE = "[\"'`“‘*]"
_AS_IN = r"\b(?:after|as|by|form|format|line|prefix|with|write|writing):? +"
_ASKS_FOR = {
    "answer_line": rf"(?i)(?:{_QUOTE}|{_AS_IN})(?:final )?answer:|\banswer: *(?:\$answer|[<\[{{…]|\.\.\.|\\boxed)",
    "hashes": rf"(?m)(?:{_QUOTE}|{_AS_IN})####|#### *(?:[<\[{{$]|-?[\d.,]+ *$)",  # not a Markdown heading
    "boxed": r"(?i)\\boxed|oxed ?\{|\\fbox|<answer>|\b(?:answer|result) (?:with)?in(?:side)? a box",
}


def asked_form(prompt: str) -> str | None:
    """The form that the prompt's text asks for, if any."""
    return next((form for form, request in _ASKS_FOR.items() if re.search(request, prompt)), None)
