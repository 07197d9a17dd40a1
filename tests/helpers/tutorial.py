"""Runs the tutorial's code cells in the current folder, with only the model and the sizes swapped.

tests/test_tutorial.py runs them in its own process, and in a kernel. As a program, this runs each command in a shell,
against the mock Hub: see scripts/check_tutorial.sh. The first command installs the package, so this file can import
only the standard library at its top.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

NOTEBOOK = Path(__file__).parents[2] / "examples/tutorial.ipynb"
REPOSITORY = "user/my-math-model"
SIZES = {
    "max_steps": 2,
    "num_generations": 4,
    "num_generations_eval": 8,
    "responses_per_step": 16,
    "max_eval_questions": 2,
}


def cells(model, response_tokens, **more_swaps):
    """The notebook's code cells, with the swaps made. The first one, which installs the package, is as it stands."""
    sizes = "".join(f"{key}: {value}\n" for key, value in (SIZES | {"max_completion_length": response_tokens}).items())
    swaps = {
        "Qwen/Qwen2.5-0.5B-Instruct": str(model),
        "max_steps: 100\n": sizes,
        "--max_eval_questions 256": "--max_eval_questions 2",
        "max_new_tokens=512": f"max_new_tokens={response_tokens}",
    }
    notebook = json.loads(NOTEBOOK.read_text(encoding="utf-8"))
    sources = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    for printed, swapped in (swaps | more_swaps).items():
        assert any(printed in source for source in sources), f"the tutorial no longer has `{printed}`"
        sources = [source.replace(printed, swapped) for source in sources]
    return sources


def run_cells(sources, run_command, run_python):
    """Without a kernel, so not the first cell."""
    for source in sources[1:]:
        first_line, _, rest = source.partition("\n")
        if first_line.startswith("%%writefile "):
            Path(first_line.split()[1]).write_text(rest + "\n")
        elif source.startswith(("!", "%")):
            for line in source.splitlines():
                run_command(line[1:])
        else:
            run_python(source)


def run_all(sources, stop_at=None):
    """Like "Run all" in a new kernel, in the current folder. Returns each cell's text, and the error that ended it.

    The stop button is pressed once, when a cell prints `stop_at`.
    """
    from jupyter_client import KernelManager

    manager = KernelManager(kernel_name="python3")
    manager.kernel_spec.argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    manager.start_kernel()
    client, texts = manager.blocking_client(), []

    def on_output(message):
        nonlocal stop_at
        content = message["content"]
        texts[-1] += content.get("text", "") + " ".join(content.get("data", ()))
        if stop_at and stop_at in texts[-1]:
            stop_at = None
            manager.interrupt_kernel()

    try:
        client.start_channels()
        client.wait_for_ready()
        for source in sources:
            texts.append("")
            reply = client.execute_interactive(source, output_hook=on_output, allow_stdin=False)["content"]
            if reply["status"] != "ok":
                return texts, f"{reply['ename']}: {reply['evalue']}"
        return texts, None
    finally:
        client.stop_channels()
        manager.shutdown_kernel()


def write_gsm8k(train_file=None, test_file=None):
    """A folder that `load_dataset("openai/gsm8k", "main")` reads in place of the Hub's. It holds sums by default."""
    folder = Path("openai/gsm8k")
    folder.mkdir(parents=True)
    for split, file, numbers in (("train", train_file, range(2, 26)), ("test", test_file, range(30, 34))):
        rows = [{"question": f"{n} - {n - 1 - n % 2}?", "answer": f"Subtract.\n#### {1 + n % 2}"} for n in numbers]
        text = Path(file).read_text() if file else "".join(json.dumps(row) + "\n" for row in rows)
        (folder / f"{split}.jsonl").write_text(text)
    files = "[{split: train, path: train.jsonl}, {split: test, path: test.jsonl}]"
    (folder / "README.md").write_text(f"---\nconfigs: [{{config_name: main, data_files: {files}}}]\n---\n")


def save_guessing_model(folder):
    r"""A tiny chat model that answers `\boxed{1}` or `\boxed{2}` at random, and so solves half of the default sums."""
    import torch
    from harness import END, load, save_tiny_model
    from transformers import AutoTokenizer

    save_tiny_model("qwen2", folder, num_hidden_layers=1)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.chat_template = "{% for m in messages %}{{ m.content[:9] }}{{ eos_token }}{% endfor %}="
    tokenizer.save_pretrained(folder)

    model = load(folder)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    responses = torch.tensor([[*tokenizer.encode(f"=\\boxed{{{1 + row % 2}}}"), END] for row in range(8)])
    for _ in range(60):
        ids = torch.cat([torch.randint(END, (8, 9)), torch.full((8, 1), END), responses], dim=1)
        labels = ids.masked_fill(torch.arange(ids.shape[1]) <= 10, -100)
        optimizer.zero_grad()
        model(input_ids=ids, labels=labels).loss.backward()
        optimizer.step()
    model.save_pretrained(folder)
    return folder


def check_upload(hub):
    files = hub.repos[REPOSITORY]
    assert files["model.safetensors"] == Path("runs/my_run-merged/model.safetensors").read_bytes()
    assert files["curves.png"].startswith(b"\x89PNG")
    card = files["README.md"].decode()
    assert f'model_id = "{REPOSITORY}"' in card and "model-index" in card and str(Path.cwd()) not in card
    assert set(hub.repos) == hub.private == {REPOSITORY}
    return card


def _run_in_a_shell(command, may_lack_signal):
    print(f"\n$ {command}", flush=True)
    started = time.monotonic()
    done = subprocess.run(command, shell=True, stderr=subprocess.PIPE, text=True)
    print(f"{done.stderr[-3000:]}[exit {done.returncode} after {time.monotonic() - started:.0f} s]", flush=True)
    failed_checks = re.findall(r"(\w+) failed\. ", done.stderr)
    if may_lack_signal and command.startswith("vlnorm check") and failed_checks == ["signal"]:
        print("This model solved none of the problems at these sizes, so `check` is right to fail on the signal.")
    elif done.returncode:
        sys.exit(f"The tutorial failed at: {command}")


def _run_python(source):
    print(f"\n>>> {source.splitlines()[-1]}", flush=True)
    subprocess.run([sys.executable, "-c", source], check=True)


def _open_the_notebook(sources, clone, hub, data):
    """As a user would, with the package not yet installed: first outside a clone, then in one."""
    os.mkdir("elsewhere")
    os.chdir("elsewhere")
    _, error = run_all(sources)
    assert "repository's URL" in error, error
    texts, error = run_all([sources[0].replace('url = ""', f'url = "{clone.as_uri()}"')])
    assert error is None and "vlnorm-trl 0" in texts[0], (texts, error)
    _run_in_a_shell("pip uninstall --yes vlnorm-trl", may_lack_signal=False)

    os.chdir(clone / "examples")
    write_gsm8k(*data)
    texts, error = run_all(sources)
    assert error is None and "image/png" in "".join(texts), (texts[-1], error)
    check_upload(hub)


def _start_the_hub():
    from mock_hub import MockHub

    hub = MockHub()
    os.environ |= {"HF_ENDPOINT": hub.url, "HF_HOME": os.path.abspath("hf"), "HF_TOKEN": "hf_not_a_real_token"}
    os.environ |= {f"HF_HUB_DISABLE_{name}": "1" for name in ("TELEMETRY", "UPDATE_CHECK", "XET")}
    return hub


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("package", help="what the first command installs")
    parser.add_argument("clone", type=Path, help="a clone of the repository, in which the notebook may write")
    parser.add_argument("--model", help="a chat model's folder (default: a tiny one that guesses)")
    parser.add_argument("--data", nargs=2, default=(), metavar=("TRAIN", "TEST"), help="JSONL files in GSM8K's layout")
    parser.add_argument("--response_tokens", type=int, default=16)
    parser.add_argument("--jupyter", action="store_true", help="afterwards, run the notebook in a Jupyter kernel")
    options = parser.parse_args()

    write_gsm8k(*options.data)
    model = options.model or os.path.abspath("guesser")
    sources = cells(model, options.response_tokens)

    def run_command(command):
        _run_in_a_shell(command, may_lack_signal=bool(options.model or options.data))

    run_command(f"pip install {options.package} trackio")
    assert Path(shutil.which("vlnorm")).is_relative_to(sys.prefix)
    hub = _start_the_hub()
    if not options.model:
        save_guessing_model(model)
    run_cells(sources, run_command, _run_python)
    _run_python(re.search(r"```python\n(.*?)```", check_upload(hub), re.S)[1])
    print("The tutorial works, and the uploaded card's example runs.", flush=True)

    if options.jupyter:
        run_command("pip install ipykernel && pip uninstall --yes vlnorm-trl")
        hub.reset()
        _open_the_notebook(sources, options.clone, hub, options.data)
        print("The notebook works.")


if __name__ == "__main__":
    main()
