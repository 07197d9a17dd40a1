"""The CountDown verifier: exact arithmetic over a parsed expression."""

import ast
import operator
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from .extraction import Completion, check_arguments, completion_text, last_answer_tag

MAX_ANSWER_CHARACTERS = 500

_TYPESET = str.maketrans({"×": "*", "·": "*", "÷": "/", "−": "-", "–": "-", "[": "(", "]": ")"})
_ARITHMETIC_ONLY = re.compile(r"[0-9+\-*/() ]+")
_OPERATIONS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


def countdown_reward(
    completions: Sequence[Completion],
    nums: Sequence[Sequence[int]],
    target: Sequence[int],
    format_credit: float = 0.0,
    **kwargs: Any,
) -> list[float]:
    """1.0 where the last `<answer>` reaches `target` with each of `nums` once and + − × ÷ only, else 0.0.

    A wrong answer inside closed tags earns `format_credit`.
    """
    check_arguments(completions, format_credit, nums=nums, target=target)
    rewards = []
    for completion, numbers, goal in zip(completions, nums, target, strict=True):
        answer = last_answer_tag(completion_text(completion))
        if not answer:
            rewards.append(0.0)
        else:
            rewards.append(1.0 if _solves(answer, [int(n) for n in numbers], Fraction(str(goal))) else format_credit)
    return rewards


def _solves(answer: str, numbers: list[int], target: Fraction) -> bool:
    if len(answer) > MAX_ANSWER_CHARACTERS:
        return False
    expression, equals, claimed = " ".join(answer.translate(_TYPESET).split()).partition("=")
    if equals and claimed.replace(" ", "") != str(target):
        return False
    if not _ARITHMETIC_ONLY.fullmatch(expression):
        return False
    if sorted(int(digits) for digits in re.findall("[0-9]+", expression)) != sorted(numbers):
        return False
    if re.search(r"[0-9)] *\(", expression):  # `2(3)` is no operator, and Python's parser would see a call
        return False
    try:
        return _value(ast.parse(expression, mode="eval").body) == target
    except (SyntaxError, ValueError, ZeroDivisionError, RecursionError, MemoryError):
        return False


def _value(node: ast.expr) -> Fraction:
    match node:
        case ast.Constant(value=int(number)):
            return Fraction(number)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_value(operand)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATIONS:
            return _OPERATIONS[type(op)](_value(left), _value(right))
    raise ValueError("only + - * / are allowed")
