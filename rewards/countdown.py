"""The CountDown verifier: exact arithmetic over a parsed expression."""

import ast
import operator
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from .extraction import Completion, answer_texts, boxes, check_arguments, last_answer_tag

MAX_ANSWER_CHARACTERS = 500

_TYPESET = str.maketrans("×·⋅∙∗xX−–÷[]{}", "*******--/()()")
_COMMANDS = {"times": "*", "cdot": "*", "ast": "*", "div": "/"}
_DECORATION = re.compile(r"\\(?:left|right|[bB]igg?[lr]?|displaystyle|[()\[\],;! ])|[$`~]|\\(?=[{}*])")
_FRACTION = re.compile(r"\\[dt]?frac\s*\{([^{}]*)\}\s*\{([^{}]*)\}")
_ARITHMETIC_ONLY = re.compile(r"[0-9.+\-*/() ]+")
_NUMERAL, _BOLD, _COMMAND = re.compile("[0-9.]+"), re.compile(r"^\*\*(.*?)\.?\*\*$"), re.compile(r"\\([a-z]+)")
_IMPLIED_PRODUCT = re.compile(r"[0-9.)] *\(")  # `2(3)` has no operator, and Python's parser would see a call
_OPERATIONS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


def countdown_reward(
    completions: Sequence[Completion],
    nums: Sequence[Sequence[int]],
    target: Sequence[int],
    format_credit: float = 0.0,
    prompts: Sequence[Any] | None = None,
    starts_in_think: bool | Sequence[bool] = False,
    **kwargs: Any,
) -> list[float]:
    """1.0 where the last `<answer>` reaches `target` with each of `nums` once and + − × ÷ only, else 0.0.

    It may be an equation, all of whose sides equal the target. A wrong answer inside closed tags earns `format_credit`.
    """
    check_arguments(completions, format_credit, nums=nums, target=target)
    answers = map(last_answer_tag, answer_texts(completions, prompts or [None] * len(completions), starts_in_think))
    return [
        0.0 if not answer else 1.0 if _solves(answer, [*map(int, numbers)], Fraction(str(goal))) else format_credit
        for answer, numbers, goal in zip(answers, nums, target, strict=True)
    ]


def _solves(answer: str, numbers: list[int], target: Fraction) -> bool:
    if len(answer) > MAX_ANSWER_CHARACTERS:
        return False
    sides = [side.strip() for side in _plain(answer).split("=")]
    uses_the_numbers = (sorted(_NUMERAL.findall(side)) == sorted(map(str, numbers)) for side in sides)
    return len(set(sides)) == len(sides) and any(uses_the_numbers) and all(_equals(side, target) for side in sides)


def _plain(answer: str) -> str:
    """Without LaTeX, Markdown or a full stop."""
    for box in reversed(boxes(answer)):
        answer = answer[: box.start] + f" {box.content or '?'} " + answer[box.end :]
    answer = " ".join(_DECORATION.sub(" ", answer).split()).removesuffix(".").strip()
    answer = _BOLD.sub(r"\1", answer)
    while _FRACTION.search(answer):
        answer = _FRACTION.sub(r"((\1)/(\2))", answer)
    return _COMMAND.sub(lambda command: _COMMANDS.get(command[1], "?"), answer).translate(_TYPESET)


def _equals(expression: str, target: Fraction) -> bool:
    if not _ARITHMETIC_ONLY.fullmatch(expression) or _IMPLIED_PRODUCT.search(expression):
        return False
    try:
        return _value(ast.parse(expression, mode="eval").body) == target
    except (SyntaxError, ValueError, ZeroDivisionError, RecursionError, MemoryError):
        return False


def _value(node: ast.expr) -> Fraction:
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return Fraction(str(number))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATIONS:
            return _OPERATIONS[type(op)](_value(left), _value(right))
    raise ValueError("only + - * / are allowed")
