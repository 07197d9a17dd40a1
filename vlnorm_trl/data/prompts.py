"""Make prompts and the verifier agree on the form of an answer."""

import re
from collections import Counter
from typing import Any

from vlnorm_rewards import math_reward
from vlnorm_rewards.extraction import prompt_text
from vlnorm_rewards.forms import FORMS, asked_form

from ..errors import InputError
from .reader import EMPTY_PROMPT, TaskData
from .tasks import Task

# The end of a prompt that is written as a script, where the model's turn begins.
_MODELS_TURN = re.compile(
    r"(?:(?:<\|im_end\|>\s*<\|im_start\|>assistant|\s(?:Assistant|Solution|Answer|A):)(?:[^\n]{0,60}\s*<think>)?|<think>)\s*\Z"
)


def prepare(
    data: TaskData, task: Task, form: str | None = None, keep_prompts: bool = False, system_prompt: str | None = None
) -> TaskData:
    """Add the task's instruction to written prompts that ask for no form, and a system prompt to messages."""
    prompts = data.prompts()
    changed = list(prompts)
    if task.instruction(form):
        written = [index for index, prompt in enumerate(prompts) if prompt != EMPTY_PROMPT]
        silent = [index for index in written if not _asks(task, prompts[index], system_prompt)]
        if "prompt" in data.columns and not keep_prompts:
            for index in silent:
                changed[index] = _with_instruction(prompts[index], task.instruction(form))
            what = f"asked for no form of answer, and got the instruction {task.instruction(form)!r} (see keep_prompts)"
        else:
            what = "kept with a prompt that asks for no form of answer, so right responses may score 0"
        data.note_rows(silent, what, lambda index: prompt_text(prompts[index])[-60:])
    if not isinstance(prompts[0], str):
        scripts = [index for index, prompt in enumerate(prompts) if _ends_in_a_script(prompt)]
        what = "kept with a base model's script (`Assistant:`) inside the user's message; give a `prompt_template`"
        data.note_rows(scripts, what, lambda index: prompt_text(prompts[index])[-60:])
    if system_prompt is not None:
        if isinstance(prompts[0], str):
            raise InputError("`system_prompt` needs prompts that are messages. Set `chat_prompts: true`.")
        system = {"role": "system", "content": system_prompt}
        changed = [[system, *(message for message in p if message["role"] != "system")] for p in changed]
    return data if changed == prompts else data.with_prompts(changed)


def _ends_in_a_script(messages: list[Any]) -> bool:
    return messages[-1]["role"] == "user" and bool(re.search(r"\sAssistant:", prompt_text(messages[-1:])))


def _asks(task: Task, prompt: Any, system_prompt: str | None) -> bool:
    if system_prompt is not None and not isinstance(prompt, str):
        prompt = [{"content": system_prompt}, *(message for message in prompt if message["role"] != "system")]
    text = prompt_text(prompt)
    if task.name == "math":
        return asked_form(text) is not None
    return "<answer>" in text or text.rstrip().endswith("<think>")  # the starter's prompt has only that


def _with_instruction(prompt: Any, instruction: str) -> Any:
    if isinstance(prompt, str):
        end = turn.start() if (turn := _MODELS_TURN.search(prompt)) else len(prompt)
        return f"{prompt[:end].rstrip()}\n{instruction}{prompt[end:]}"
    last = max((index for index, message in enumerate(prompt) if message["role"] == "user"), default=len(prompt) - 1)
    content = prompt[last]["content"]
    content = (
        f"{content.rstrip()}\n{instruction}"
        if isinstance(content, str)
        else [*content, {"type": "text", "text": instruction}]
    )
    return [*prompt[:last], {**prompt[last], "content": content}, *prompt[last + 1 :]]


def check_golds_earn_one(data: TaskData, fixed_form: str | None = None) -> str:
    """Score each gold as a response that obeys its prompt would write it. Returns a line on the forms asked for."""
    prompts, golds = data.prompts(), data.values("answer")
    forms = [asked_form(prompt_text(prompt)) or fixed_form or "boxed" for prompt in prompts]
    pairs = list(zip(forms, golds, strict=True))
    examples = dict(zip(pairs, prompts, strict=True))
    responses = ["</think>\n" + FORMS[form] % " ".join(gold.split()) for form, gold in examples]
    rewards = math_reward(
        responses, [gold for _, gold in examples], prompts=list(examples.values()), answer_form=fixed_form
    )
    earned = dict(zip(examples, rewards, strict=True))
    failed = [index for index, pair in enumerate(pairs) if earned[pair] != 1]
    if fixed_form and (other := next((forms[index] for index in failed if forms[index] != fixed_form), None)):
        raise InputError(
            f"Prompts of {data.name} ask for the form `{other}`, but `answer_form` is `{fixed_form}`, so right "
            "responses would score 0. Leave `answer_form` out, or change the prompts."
        )
    if len(failed) == len(pairs):
        raise InputError(f"No gold of {data.name} earns a reward when given as the answer, such as {golds[0]!r:.60}.")
    data.note_rows(failed, "kept, though its own gold earns no reward as an answer", golds.__getitem__)
    counts = Counter(forms).most_common()
    return ", ".join(f"`{FORMS[form] % '…'}` ({form}, {count:,} row{'s' * (count != 1)})" for form, count in counts)
