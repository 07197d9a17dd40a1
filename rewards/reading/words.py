"""Words around a value: prose, a yes or no, a quantifier, a choice's letter, and units."""

import re

from .structure import FUNCTION_OF, has_variable

# These change or qualify a value, so that they are neither a unit nor idle prose.
MEANINGFUL = frozenset(
    """and or nor not no never isn maybe perhaps either between than least most more less fewer over under above below
    except plus minus negative times twice half halves third thirds fourths quarter fifths tenths hundredths double
    triple factorial root sqrt power divided reciprocal sin cos tan log ln exp mod pi inf infinity dozen dozens hundreds
    thousands millions billions zero one two three four five six seven eight nine ten eleven twelve i if unless step
    but besides apart aside anything nothing neither cannot
    wrong incorrect impossible invalid excluded excluding rejected
    """.split()  # noqa: SIM905
)
# Words that lead up to a value and leave it as it is. There is no end to those that do not, as in "all but 9".
_INTRODUCING = re.compile(
    r"""(?:is|are|was|were|be|equals?|equal[ ]to|(?:simplifies|evaluates|reduces|comes|amounts)[ ]to
    |(?:answer|result|solution|value|total|sum|maximum|minimum|area|length|probability|average|remainder)(?:[ ]of)?
    |exactly|about|approximately|approx|roughly|around|just|only|therefore|thus|hence|so|then|finally
    |has|have|had|gets?|got|gives?|gave|makes?|made|takes?|took|pays?|paid|spends?|spent|sells?|sold|buys?|bought
    |(?:need|cost|earn|save|weigh|measure|contain|obtain|yield|receive|use|travel|walk)(?:s|d|ed)?)$""",
    re.VERBOSE,
)
_HEDGING = frozenset(["or", "maybe", "perhaps", "possibly", "probably", "if", "unless", "actually", "wait"])
_VERDICTS = ("yes", "no", "true", "false")
_UNITS = {
    "mm": "millimeter millimetre", "cm": "centimeter centimetre", "m": "meter metre", "km": "kilometer kilometre",
    "in": "inch inches", "ft": "foot feet", "yd": "yard", "mi": "mile", "mg": "milligram", "g": "gram",
    "kg": "kilogram", "lb": "pound", "oz": "ounce", "ml": "milliliter millilitre", "l": "liter litre",
    "s": "sec second", "min": "minute", "h": "hr hour", "deg": "degree", "rad": "radian", "%": "percent pct",
    "usd": "dollar", "n": "newton", "j": "joule", "w": "watt", "v": "volt", "/": "per", "sq": "square", "cu": "cubic",
    "c": "celsius", "f": "fahrenheit", "am": "", "pm": "", "mph": "", "hz": "hertz", "ev": "", "nm": "", "mol": "",
}  # fmt: skip
_SHORT_NAME = {name: short for short, names in _UNITS.items() for name in (short, *names.split())}
_WORD = r"(?:\\text\{[A-Za-z]+\}|(?<![\\A-Za-z])[A-Za-z]++)"
_UPRIGHT_WORD = re.compile(r"\\text\{(\w+)\}")
_LETTERS = re.compile(r"(?<![\\A-Za-z])[A-Za-z]+")
_ONLY_WORDS = re.compile(r"[A-Za-z][A-Za-z .']*")
_OPENING_WORDS = re.compile(rf"(?:{_WORD}(?:'s)?[,:]? ?)+")
_UP_TO_A_VERB = re.compile(rf"(?:{_WORD},? )*?(?:\\text\{{)?(?:is|are|[Oo]ption|[Cc]hoice|[Oo]nly)\}}?:? (?=.)")
_LABEL = re.compile(rf"(?:{_WORD} )*(?:\\text\{{[A-Za-z]{{3,}}\}}|[A-Z][a-z]{{2,}}|answer) ?: ?(?=.)")
_START_OF_A_NUMBER = re.compile(r"-?\d|\\frac")
_CLAUSE_END = re.compile(r"[,.;:!()]|--|—| - ")
_CHOICE = re.compile(r"\( ?(?:\\text\{)?([A-Ea-e])\}? ?\)(?: |$|(?=\d|\\text))|(?:\\text\{)?([A-E])\}?(?:$|[).:] )")
_QUANTIFIER_START = re.compile(r"[,;]|\( ?(?=[a-z] ?\\in)|\\forall|(?<![\\A-Za-z])(?:\\text\{)?(?:for|where|with)\b")
_QUANTIFYING = "for|all|any|every|each|some(?! +x)|where|with|is|are|an?(?= [a-z]{3})|arbitrary|numbers?"
_QUANTIFIER_WORDS = re.compile(rf"\\(?:forall|in)\b|\b(?:{_QUANTIFYING})\b")
_DOMAINS = {"N": r"\\mathbb ?\{?(?:N\}?|Z\}?\^\{?\+\}?)|\bnatural\b|\bpositive integers?\b"}
_DOMAINS |= {"R": r"\(-\\infty,\\infty\)|\breals?\b|\bconstants?\b", "Z": r"\\mathbb ?\{?Z\}?(?!\^)|\bintegers?\b"}
_QUANTIFIED_NAMES = re.compile(r"[ ,;()]*((?:[A-Za-z](?:_\d)?(?![A-Za-z])[ ,()]*)+)")
_INEQUALITY = re.compile(r"[<>]|\\[lgn]e(?![a-z])")
_UNIT_START = re.compile(rf"{_WORD}|\\%")
_UNIT_TAIL = re.compile(rf"(?: ?(?:(?:{_WORD}|\\%)(?:\^(?:\d|\{{-?\d\}}))?)(?: ?(?:/|\\cdot)(?=.))?\.?)+$")
_UNIT_TOKEN = re.compile(r"(?<![\\A-Za-z])[A-Za-z]+|%|/|-?\d")
_ENDS_UNFINISHED = re.compile(r"(?:^|[-+*/^_(={]|\\(?!pi$|infty$)[a-zA-Z]+)$")
_POWER_IN_WORDS = re.compile(r"\b(sq|cu) (\w+)|(\w+) (squared|cubed)")
_PER = re.compile(r"/ (\w+)(?: (\d))?")


def plain_text(text: str) -> str:
    return _UPRIGHT_WORD.sub(r"\1", text)


def words(text: str) -> list[str] | None:
    """The words of an answer that holds nothing else."""
    return _LETTERS.findall(plain_text(text)) if _ONLY_WORDS.fullmatch(plain_text(text)) else None


def is_idle(text: str) -> bool:
    return not MEANINGFUL & {word.lower() for word in _LETTERS.findall(plain_text(text)) if word != "I"}


def without_prose(text: str) -> str:
    """`14` from `The answer is 14`, `Maximum: 14` or `Only 14`."""
    opening = _UP_TO_A_VERB.match(text) or _LABEL.match(text) or _words_before_a_number(text)
    return text[opening.end() :].strip() if opening and is_idle(opening[0]) else text


def _words_before_a_number(text: str) -> re.Match[str] | None:
    """`She has` in `She has 9 pens`."""
    opening = _OPENING_WORDS.match(text)
    if not opening or opening[0][-1] not in " }" or not _START_OF_A_NUMBER.match(text, opening.end()):
        return None
    said = [word.lower() for word in _LETTERS.findall(plain_text(opening[0].replace("}", "} ")))]
    last_word, last_two_words = said[-1], " ".join(said[-2:])
    return opening if _INTRODUCING.match(last_word) or _INTRODUCING.match(last_two_words) else None


def yes_or_no(text: str) -> str | None:
    """The verdict that is a text's whole first clause, unless a later one takes it back."""
    first, *later = (_LETTERS.findall(clause) for clause in _CLAUSE_END.split(plain_text(text).lower()))
    is_verdict = len(first) == 1 and first[0] in _VERDICTS and words(_CLAUSE_END.split(text)[0].strip())
    hedges = any(_HEDGING & set(clause) for clause in later)
    gives_another_verdict = any(clause and clause[-1] in _VERDICTS and clause != first for clause in later)
    return first[0] if is_verdict and not hedges and not gives_another_verdict else None


def quantified(text: str) -> tuple[str, str | None]:
    """A statement without a trailing `for all x` or `where k is an integer`, and the domain that this names."""
    for start in _QUANTIFIER_START.finditer(text):
        value, tail = text[: start.start()].strip(), plain_text(text[start.start() :])
        domain = next((name for name, pattern in _DOMAINS.items() if re.search(pattern, tail)), None)
        rest, count = _QUANTIFIER_WORDS.subn(" ", tail)
        names = _QUANTIFIED_NAMES.fullmatch(re.sub(_DOMAINS[domain], " ", rest) if domain else rest)
        narrows = (domain == "Z" and _INEQUALITY.search(value)) or (domain == "N" and not FUNCTION_OF.match(value))
        if count and names and not narrows and all(name in value for name in _LETTERS.findall(names[1])):
            return value, domain
    return text, None


def choice(text: str) -> tuple[str | None, str]:
    """A leading multiple-choice letter, and what follows it."""
    match = _CHOICE.match(text)
    if match is None or (match[1] and match[1].islower() and match.end() < len(text) and text[match.end()] in "+-/^"):
        return None, text
    return (match[1] or match[2]).upper(), text[match.end() :].strip()


def unit(text: str, is_gold: bool) -> tuple[str, str | None]:
    """A value and its unit, under a name that its other spellings share."""
    for start in (match.start() for match in _UNIT_START.finditer(text)):
        value, tail = text[:start].strip(), text[start:]
        if _ENDS_UNFINISHED.search(value) or not _UNIT_TAIL.fullmatch(tail):
            continue
        names = _UNIT_TOKEN.findall(tail.replace(r"\text", " ").replace(r"\cdot", " "))
        if names[0] in ("squared", "cubed", "k", "for", "when", "where") or MEANINGFUL & {*map(str.lower, names)}:
            break
        if tail.startswith("\\"):
            is_unit = names[0] not in tuple("abnpqruvwxyz")  # an upright variable
        else:
            is_unit = not has_variable(value) and _is_bare_unit(names, text[start - 1] == " ", is_gold)
        if is_unit:
            return value, _unit_name(names)
    return text, None


def _is_bare_unit(names: list[str], after_a_space: bool, is_gold: bool) -> bool:
    """Letters in italics are variables, unless they spell a known unit or stand apart as a word."""
    if len(word := names[0]) == 1:
        return names[1:3] == ["/", "s"] or (after_a_space and not is_gold and word in "mLNJWV")
    is_word = word[1:].islower() and (len(word) > 3 or (len(word) == 3 and word.endswith("s")))
    return _short(word) in _UNITS or (after_a_space and is_word)


def _short(word: str) -> str:
    singular = word.lower().removesuffix("s") if len(word) > 2 else word.lower()
    return _SHORT_NAME.get(word.lower()) or _SHORT_NAME.get(singular, singular)


def _unit_name(names: list[str]) -> str:
    name = " ".join(map(_short, names)).replace("mph", "mi / h")
    name = _POWER_IN_WORDS.sub(lambda m: f"{m[2] or m[3]} {2 if (m[1] or m[4]).startswith('sq') else 3}", name)
    return _PER.sub(lambda m: f"{m[1]} -{m[2] or 1}", name)
