"""Whether a prompt asks for its answer in an order.

"List the roots in increasing order" does. "The numbers a, b, c are in increasing order" only describes the problem.
So an order counts where it is part of the prompt's last request, and not of a statement or of a condition.
"""

import re

_LOW, _HIGH = "least|smallest|lowest|shortest|small|low", "greatest|largest|biggest|highest|longest|large|high"
_SORT = r"(?:^|(?<=[,:] )|(?<=\bthen )|(?<=\band )|(?<=\bplease ))(?:order|sort|rank)\b(?! of\b| is\b| \d+[.,]?$)"
_ORDER = re.compile(
    r"\b(?:in (?:an? )?(?:[\w-]+ )??)?"
    r"(?:(?:non-?)?(?:in|de)creasing|ascending|descending|numerical|alphabetical)(?:ly)? order"
    rf"|\b(?:from (?:the )?)?(?:(?:{_LOW}) to (?:the )?(?:{_HIGH})|(?:{_HIGH}) to (?:the )?(?:{_LOW}))\b"
    rf"|\b(?:{_LOW}|{_HIGH})(?: \w+)? first\b|\b(?:starting|beginning) (?:with|from) the (?:{_LOW}|{_HIGH})\b"
    r"|\bin (?P<as_listed>that |this )?(?:the (?:right|correct) )?order(?= of\b| ?[.,:?)]|$)"
    rf"|(?P<verb>{_SORT})"
)

_SENTENCE_END = re.compile(r"(?<=[.?!;])(?<!\.\.)\s+|\n\s*\n|\n(?=\s*[A-Z])")
_FORMULA = re.compile(r"\$\$.+?\$\$|(?<!\\)\$(?!\d+(?:\.\d+)? [a-z]{2})[^$]+\$|\\\(.+?\\\)|\\\[.+?\\\]", re.DOTALL)

_ASKS = "find|determine|compute|calculate|evaluate|solve|identify|what|which|how"
_PRESENTS = (
    "list|write|give|enter|arrange|rearrange|order|sort|rank|put|place|state|express|name|report|provide|present"
    "|output|return|separate|answer|submit|type|show"
)
# A request opens a clause: "list the roots", but not "the list of roots" or "we list the roots".
_OPENING = r"(?:^\W*|[,:)] |\b(?:and|then|please|now|also|first|you (?:should|must)|you|is to|sure to) )"
_REQUEST = re.compile(rf"{_OPENING}(?:{_ASKS}|{_PRESENTS})\b")
_QUESTION = re.compile(rf"{_OPENING}(?:{_ASKS})\b")
_NAMES_THE_ANSWER = re.compile(
    r"(?:^|\b(?:your|the|final|all|both) )(?:answers?|response)\b"
    r"|\b(?:should|must) be (?:listed|given|written|entered)\b"
)

_CONDITION = re.compile(r"\b(?:that|which|if|when|where|whose|given|with|having)\b")
_IS_SAID_OF_IT = re.compile(r"\b(?:is|are|be|\w+ed|written|taken|put|appears?|lies?|comes?|occurs?|digits|terms),? ?$")
_LIST = re.compile(r",.*,|, \S+ and |\blisted_values\b")
_ENDS_THE_CLAUSE = re.compile(r"\)?(?:\W*$|,? (?:and )?(?:separat|of\b|as\b|with|using|in\b|inside\b))")


def asks_for_order(prompt: str) -> bool:
    if "any order" in prompt:
        return False
    sentences = _sentences(prompt)
    for number, sentence in enumerate(sentences):
        for order in _ORDER.finditer(sentence):
            before, after = sentence[: order.start()], sentence[order.end() :]
            if _NAMES_THE_ANSWER.search(before) and not _CONDITION.search(before):
                return True
            # "Sort the digits. Find their median": the sorting is a step on the way.
            is_last_request = not any(map(_QUESTION.search, sentences[number + 1 :]))
            if is_last_request and (order["verb"] or _is_requested(before, after, bool(order["as_listed"]))):
                return True
    return False


def _sentences(prompt: str) -> list[str]:
    """In small letters, and with a word in the place of each formula."""
    text = _FORMULA.sub(_word_for, prompt)
    return [" ".join(sentence.replace("*", " ").lower().split()) for sentence in _SENTENCE_END.split(text)]


def _word_for(formula: re.Match[str]) -> str:
    full_stop = "." if formula[0].rstrip("$\\)] \n").endswith(".") else ""
    return ("listed_values" if formula[0].count(",") > 1 else "formula") + full_stop


def _is_requested(before: str, after: str, is_as_listed: bool) -> bool:
    """`before` and `after` are the rest of the sentence that names the order."""
    requests = list(_REQUEST.finditer(before))
    if not requests:
        # "In increasing order, what are the roots?", or "(In increasing order.)" after the question.
        return not before.strip("( ") and bool(_REQUEST.match(after) or not after.strip(".) "))
    if _QUESTION.search(after):
        return False
    condition = _CONDITION.search(before, requests[-1].end())
    if not condition:
        return True
    # "Find all k such that ..., in increasing order." The comma ends the condition.
    is_set_off = re.search(r"[,(] ?(?:\w+ed |written |with the |the )?$", before) and _ENDS_THE_CLAUSE.match(after)
    if is_set_off and not is_as_listed:
        return True
    return not (_IS_SAID_OF_IT.search(before) or _LIST.search(before, condition.end()))
