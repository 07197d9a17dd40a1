"""A user's project in the current folder: a recipe, its data, and a module of their own."""

import contextlib
import json
import re
import sys
from pathlib import Path

import yaml

MODULE = '''
import gc, json, os, signal
import torch
from transformers import TrainerCallback
from vlnorm_trl import VLNormGRPOTrainer

SEEN = []

def alternate(completions, **columns):
    SEEN.append(columns)
    return [float(n % 2) for n in range(len(completions))]

def logits(completions, **_):
    trainers = [o for o in gc.get_objects() if issubclass(type(o), VLNormGRPOTrainer)]
    model = next(o for o in trainers if getattr(o, "state", None) is _["trainer_state"]).model
    with torch.no_grad():
        SEEN.append(model(input_ids=torch.tensor([[20, 10, 21, 28]])).logits)
    return [float(n % 2) for n in range(len(completions))]

def of_task(name):
    def reward(completion_ids, task, **_):
        return [float(sum(ids) % 2) if own == name else None for ids, own in zip(completion_ids, task)]
    return reward

def scaled(completions, factor, **_):
    return [factor] * len(completions)

class Roots(VLNormGRPOTrainer):
    def __init__(self, *args, power=0.5, **kwargs):
        self.power = power
        super().__init__(*args, **kwargs)

    def response_weights(self, lengths, group_size):
        return 1 / (len(lengths) * lengths**self.power)

class Signal(TrainerCallback):
    """While the file `signal` exists, sends the signals in it in the middle of a step."""
    def __init__(self, step):
        self.step = step

    def on_pre_optimizer_step(self, args, state, control, **_):
        is_last = args.process_index == args.world_size - 1
        if os.path.exists("signal") and state.global_step + 1 == self.step and is_last:
            for name in open("signal").read().split():
                os.kill(int(os.environ.get("VLNORM_LAUNCHER_PID", os.getpid())), getattr(signal, name))

def rollout(prompts, trainer, token):
    return {"prompt_ids": [[5]] * len(prompts), "completion_ids": [[token, 256]] * len(prompts), "logprobs": None}
'''
SMALL = {
    "model_name_or_path": "starter", "dataset_name": "rows.jsonl", "reward_funcs": ["mine.alternate"], "max_steps": 2,
    "num_generations": 4, "per_device_train_batch_size": 8, "max_completion_length": 8, "learning_rate": 0.01,
    "logging_steps": 1, "eval_strategy": "no", "num_generations_eval": 4, "output_dir": "run",
}  # fmt: skip
CHAT = "{% for m in messages %}[{{ m.role }}] {{ m.content }}{{ eos_token }}{% endfor %}[assistant] "


def write_rows(rows, name="rows.jsonl"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))


def project(folder=".", rows=None, without=(), **keys):
    """Returns the arguments that name the recipe."""
    sys.modules.pop("mine", None)
    write_rows(rows or [{"prompt": f"{n}+{n + 1}=", "task": "ab"[n % 2]} for n in range(16)])
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "mine.py").write_text(MODULE)
    values = SMALL | {"dataset_name": str(Path("rows.jsonl").absolute())} | keys
    Path(folder, "my.yaml").write_text(yaml.safe_dump({k: v for k, v in values.items() if k not in without}))
    return "--config", f"{folder}/my.yaml"


def seen():
    """What the rewards have noted since the last call."""
    notes = list(sys.modules["mine"].SEEN)
    sys.modules["mine"].SEEN.clear()
    return notes


def log(run="run"):
    return [json.loads(line) for line in Path(run, "metrics.jsonl").read_text().splitlines()]


def run_card_example(folder, card=None):
    """Run the example of a model card in `folder`, and return its variables. The card defaults to the folder's."""
    card = card or Path(folder, "README.md").read_text()
    variables = {"print": lambda text: None}
    with contextlib.chdir(folder):
        exec(re.search(r"```python\n(.*?)```", card, re.S)[1], variables)
    assert variables["output"].shape[1] > variables["inputs"]["input_ids"].shape[1]
    return variables
