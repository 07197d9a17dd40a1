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
    """Reward each completion that solves its CountDown puzzle.

    The last `<answer>` tag must hold an expression that equals the target. It must use each number exactly once, with
    `+ − × ÷` and brackets only. It may be an equation, if all of its sides equal the target. A completion is never run
    as code, and a bad one never raises.

    Args:
        completions (`list[str]` or `list[list[dict]]`):
            The completions, as text or as conversations. Of a conversation, the assistant's last message is read.
        nums (`list[list[int]]`):
            The numbers of each puzzle.
        target (`list[int]`):
            The value that each puzzle must reach.
        format_credit (`float`, *optional*, defaults to `0.0`):
            The reward for a wrong answer inside closed tags. It must be at least 0 and below 1.
        prompts (`list[str]` or `list[list[dict]]`, *optional*):
            The prompt of each completion. TRL passes them. If one ends in `<think>`, its completion must close that.
        starts_in_think (`bool` or `list[bool]`, *optional*, defaults to `False`):
            Whether the chat template ends in an open `<think>`, for all rows or for each. A completion must then close
            it. `VLNormGRPOTrainer` passes this by itself. With `GRPOTrainer`, set it with `functools.partial`.
        **kwargs:
            The other columns of the data set, which TRL passes to every reward function. They are not read.

    Returns:
        `list[float]`: For each completion, 1.0 if its answer is right, `format_credit` if it is wrong, and 0.0 if
        there is none.

    Raises:
        `ValueError`: If a list has the wrong length, or `format_credit` is out of range.

    Example:

    ```python
    >>> from vlnorm_rewards import countdown_reward

    >>> completions = ["<answer>(9 - 4) * 6</answer>", "<answer>5 * 6</answer>"]
    >>> countdown_reward(completions, nums=[[4, 6, 9], [4, 6, 9]], target=[30, 30])
    [1.0, 0.0]

    ```
    """
    check_arguments(completions, format_credit, nums=nums, target=target)
    texts = answer_texts(completions, prompts or [None] * len(completions), starts_in_think)
    rewards = []
    for text, numbers, goal in zip(texts, nums, target, strict=True):
        answer = last_answer_tag(text)
        if not answer:
            rewards.append(0.0)
        elif _solves(answer, [int(number) for number in numbers], Fraction(str(goal))):
            rewards.append(1.0)
        else:
            rewards.append(format_credit)
    return rewards


def _solves(answer: str, numbers: list[int], target: Fraction) -> bool:
    if len(answer) > MAX_ANSWER_CHARACTERS:
        return False
    sides = [side.strip() for side in _plain(answer).split("=")]
    repeats_a_side = len(set(sides)) < len(sides)
    uses_the_numbers = any(sorted(_NUMERAL.findall(side)) == sorted(map(str, numbers)) for side in sides)
    return uses_the_numbers and not repeats_a_side and all(_equals(side, target) for side in sides)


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
