"""The `vlnorm` command. It imports nothing heavy until a command runs."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from .commands.train_options import describe_options
from .errors import InputError, RunError, Stopped
from .runs.launcher import end_with_the_launcher, run_launcher

_OVERRIDES = "Any recipe key can follow as `--key value`. `vlnorm train --help` lists the main ones."
_CONFIG_HELP = "a recipe: a YAML file, or a name from `vlnorm list`"
_DESCRIPTION = "Train language models with verifiable rewards on TRL, with VL Norm's loss aggregation."
_FIRST_STEP = "To start, run `vlnorm train --config quickstart`. `vlnorm COMMAND --help` describes a command."


class _PrintVersion(argparse.Action):
    """Reads the installed versions only when asked, so that other commands do not wait for it."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        libraries = ", ".join(f"{name} {version(name)}" for name in ("trl", "transformers", "torch"))
        print(f"vlnorm-trl {version('vlnorm-trl')} ({libraries})")
        parser.exit()


def _launch_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    group = parser.add_argument_group("several GPUs")
    group.add_argument("--accelerate_config", metavar="CONFIG", help="an accelerate config's path or shipped name")
    group.add_argument("--num_processes", type=int, metavar="N", help="overrides the accelerate config's count")
    for_several_nodes = "for several nodes, as in `accelerate launch`"
    group.add_argument("--num_machines", type=int, metavar="N", help=for_several_nodes)
    group.add_argument("--machine_rank", type=int, metavar="N", help=for_several_nodes)
    group.add_argument("--main_process_ip", metavar="IP", help=for_several_nodes)
    group.add_argument("--main_process_port", type=int, metavar="PORT", help=for_several_nodes)
    return parser


def _boolean(word: str) -> bool:
    if word.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError(f"{word!r} is neither true nor false")
    return word.lower() == "true"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="vlnorm", description=_DESCRIPTION, epilog=_FIRST_STEP)
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the installed versions and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, recipe: str | None = None, launches: bool = False) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=recipe and _OVERRIDES,
            parents=[_launch_options()] if launches else [],
            allow_abbrev=False,
        )
        if recipe:
            command.add_argument("--config", metavar="RECIPE", required=recipe == "required", help=_CONFIG_HELP)
        return command

    train = add("train", "Train a model from a recipe.", recipe="required", launches=True)
    train.usage = "%(prog)s --config RECIPE [--accelerate_config CONFIG] [--key value ...]"
    train.formatter_class = argparse.RawDescriptionHelpFormatter
    train.epilog = describe_options()

    add("check", "Test a recipe on this machine before a long run.", recipe="required", launches=True)

    evaluate = add("eval", "Score a run, a checkpoint or a Hub model.", recipe="optional", launches=True)
    evaluate.add_argument("--model", "--model_name_or_path", help="a run or checkpoint brings its own recipe")
    evaluate.add_argument("--output_dir", help="for scores.json and completions.jsonl (default: runs/eval-MODEL)")
    evaluate.add_argument("--overwrite", action="store_true", help="replace an earlier evaluation in that folder")

    data = add("data", "Show how a data file, a Hub id or a recipe's data is read.", recipe="optional")
    data.add_argument("source", metavar="FILE", nargs="*", help="default: the recipe's")
    data.add_argument("--task", choices=("math", "countdown", "custom"))
    data.add_argument("--split", help="as in train or test[:100]")
    data.add_argument("--dataset_config", help="the configuration of a Hub data set")
    data.add_argument("--dataset_columns", help="as in '{question: Problem, answer: Result}'")
    for key in ("prompt_template", "system_prompt", "answer_form", "list_golds"):
        data.add_argument(f"--{key}", help="as in a recipe")
    for key in ("chat_prompts", "keep_prompts", "fill_columns", "decimal_comma"):
        data.add_argument(f"--{key}", nargs="?", const=True, type=_boolean, metavar="true|false", help="as in a recipe")
    data.add_argument("--jsonl", action="store_true", help="print every row as read, and nothing else")

    variance = add("variance", "Measure gradient variance and bias under each aggregation.", recipe="required")
    variance.add_argument("--output_dir", required=True)
    variance.add_argument("--model", "--model_name_or_path", help="a checkpoint, in place of the recipe's model")
    variance.add_argument("--prompts", type=int, default=16, help="default: 16")
    variance.add_argument("--responses", type=int, default=128, help="for each prompt (default: 128)")
    variance.add_argument("--parameters", help="regex on parameter names (default: the last layer's Q, K and V)")
    variance.add_argument("--sketch_size", type=int, default=8192, help="numbers kept of a gradient (default: 8192)")

    compare = add("compare", "Train several aggregations on the same seeds.", recipe="required", launches=True)
    compare.add_argument("--output_dir", required=True)
    compare.add_argument("--seeds", type=int, default=3, help="how many, from the recipe's seed on (default: 3)")
    compare.add_argument(
        "--methods",
        nargs="+",
        help="of grpo_norm dapo_norm dr_grpo_norm dr_grpo vl_norm (the default: these five), prompt_mean and balanced",
    )
    compare.add_argument("--alphas", nargs="+", type=float, help="a VL Norm run for each (default: the recipe's)")
    compare.add_argument("--vary", nargs="+", metavar=("KEY", "VALUE"), help="run every method at each value of a key")
    compare.add_argument("--jobs", type=int, help="runs at once (default: 2 on CPUs, 1 with a GPU or a launcher)")

    report = add("report", "Compare two evaluations, or turn run folders into tables and figures.")
    report.add_argument(
        "runs", nargs="+", metavar="FOLDER", help="outputs of `vlnorm eval`, before and then after; or run folders"
    )
    report.add_argument("--output_dir", default="report", help="default: report")
    report.add_argument(
        "--baseline", help="the method or evaluation to compare with (default: DAPO Norm, or else the first)"
    )

    merge = add("merge", "Write a LoRA run as one plain model.")
    merge.add_argument("run", metavar="RUN", help="a run folder, a checkpoint or an adapter on the Hub")
    merge.add_argument("--output_dir", help="default: RUN-merged")
    merge.add_argument("--overwrite", action="store_true", help="replace an earlier merged model in that folder")
    merge.add_argument(
        "--dtype", default="float32", choices=("float32", "bfloat16", "float16"), help="default: float32"
    )
    merge.add_argument("--trust_remote_code", nargs="?", const=True, default=False, type=_boolean, metavar="true|false")

    push = add("push", "Upload a finished run or a merged model to the Hub, with its card.")
    push.add_argument("folder", metavar="FOLDER", help="its checkpoints are left out")
    push.add_argument("repo_id", metavar="REPO", help="OWNER/NAME, or NAME for a repository in your own account")
    push.add_argument(
        "--private", action="store_true", default=None, help="make a new repository private, and refuse a public one"
    )
    push.add_argument("--revision", help="the branch to commit to (default: main)")

    add("list", "List the shipped recipes and accelerate configs.")
    copy = add("copy", "Copy a shipped recipe, an accelerate config or `slurm` out for editing.")
    copy.add_argument("name")
    copy.add_argument("destination", nargs="?", default=".")
    return parser


def _import_command(name: str) -> ModuleType:
    from . import stages

    if not stages.is_a_terminal():  # a log file would keep every redraw of the libraries' bars
        os.environ.setdefault("HF_DATASETS_DISABLE_PROGRESS_BARS", "1")
    with stages.stage("Importing the libraries", announce=False):
        return importlib.import_module(f".commands.{name}", __package__)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an ASCII terminal must not end a run at its summary
    parser = build_parser()
    options, overrides = parser.parse_known_args(argv)
    if overrides and "config" not in options:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    options.overrides = overrides
    try:
        end_with_the_launcher()
        launching, rest = _launch_options().parse_known_args(argv)
        asks_for_a_launcher = any(value is not None for value in vars(launching).values())
        if asks_for_a_launcher and options.command in ("train", "check", "eval"):
            from .recipe.launch import python_module_command

            return run_launcher([*python_module_command(**vars(launching)), "vlnorm_trl", *rest])
        _import_command(options.command).run(options)
    except Stopped as stopped:  # the main process has printed why
        return stopped.status
    except (InputError, RunError) as error:
        print(f"vlnorm {options.command}: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # as in `vlnorm data --jsonl | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0
