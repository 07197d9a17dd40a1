"""The tasks: what a row must hold, how it becomes a prompt, and which reward checks it."""

from dataclasses import dataclass

from ..errors import check_choice

_PREAMBLE = (
    "Below, a user sets a problem and an assistant solves it. "
    "The assistant works the problem through before it gives an answer.\n"
)
_INSTRUCTIONS = {
    "countdown": {
        "boxed": "Work it out, then put the expression alone inside <answer> </answer> tags, like "
        "<answer>(7 - 3) * 5</answer>."
    },
    "math": {
        "boxed": "Work it out, then put the final result in \\boxed{}.",
        "answer_line": 'Work it out, then end with a line that gives the final result after "Answer:".',
        "hashes": 'Work it out, then end with a line that gives the final result after "####".',
    },
}


@dataclass(frozen=True)
class Task:
    name: str
    prompt_fields: tuple[str, ...]
    reward_fields: tuple[str, ...]
    template: str | None
    reward: str | None
    question: str = ""  # the task in a user's words, without the form of the answer

    def instruction(self, form: str | None = None) -> str:
        """The request for a form of answer that the task's verifier reads."""
        return _INSTRUCTIONS.get(self.name, {}).get((self.name == "math" and form) or "boxed", "")

    def default_template(self, chat: bool, form: str | None = None) -> str:
        if chat:
            return f"{self.question}\n{self.instruction(form)}"
        if form in (None, "boxed") or self.name != "math":
            return str(self.template)
        return f"{_PREAMBLE}User: {self.question}\n{self.instruction(form)}\nAssistant:"


TASKS = {
    "countdown": Task(
        name="countdown",
        prompt_fields=("nums", "target"),
        reward_fields=("nums", "target"),
        template=_PREAMBLE + "User: Make {target} from the numbers {nums}. Use each of them exactly once, with "
        "+, -, *, / and brackets. Reason inside <think> </think> tags, then put the expression alone inside "
        "<answer> </answer> tags, like <answer>(7 - 3) * 5</answer>.\nAssistant: <think>",
        reward="vlnorm_rewards.countdown_reward",
        question="Make {target} from the numbers {nums}. Use each of them exactly once, with +, -, *, / and brackets.",
    ),
    "math": Task(
        name="math",
        prompt_fields=("question",),
        reward_fields=("answer",),
        template=_PREAMBLE + "User: {question}\nReason inside <think> </think> tags, then put the final result in "
        "\\boxed{} inside <answer> </answer> tags.\nAssistant: <think>",
        reward="vlnorm_rewards.math_reward",
        question="{question}",
    ),
    "custom": Task(name="custom", prompt_fields=(), reward_fields=(), template=None, reward=None),
}


def get_task(name: str) -> Task:
    check_choice("task", name, TASKS)
    return TASKS[name]
