"""What starting a run takes: the optional packages, and the command line for new processes."""

import importlib.util
import sys

import yaml

from .. import shipped
from ..data.encoding import read_text
from ..errors import InputError


def _is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def check_vllm() -> None:
    if not _is_installed("vllm"):
        raise InputError(
            "The recipe generates with vLLM, which is not installed. Install the `vllm` extra "
            "(pip install '.[vllm]' in a clone), or pass `--use_vllm false`."
        )


def check_trackio() -> None:
    if not _is_installed("trackio"):
        raise InputError(
            "The recipe reports to Trackio, which is not installed. Run `pip install trackio`, or pass "
            "`--report_to none`."
        )


def check_deepspeed() -> None:
    if not _is_installed("deepspeed"):
        raise InputError(
            "DeepSpeed is not installed. Install the `deepspeed` extra (pip install '.[deepspeed]' in a clone), or "
            "use the `ddp` or `fsdp2` accelerate config."
        )


def python_module_command(accelerate_config: str | None, num_processes: int | None, **cluster: object) -> list[str]:
    """Ends in `-m`: add a module and its arguments. `cluster` holds more of `accelerate launch`'s options."""
    given = {key: value for key, value in {"num_processes": num_processes, **cluster}.items() if value is not None}
    if accelerate_config is None:
        if given:
            raise InputError(f"`--{next(iter(given))}` needs `--accelerate_config`.")
        return [sys.executable, "-m"]
    path = shipped.find(accelerate_config, shipped.ACCELERATE_CONFIGS)
    if yaml.safe_load(read_text(path)[0]).get("distributed_type") == "DEEPSPEED":
        check_deepspeed()
    options = [word for key, value in given.items() for word in (f"--{key}", str(value))]
    return [sys.executable, "-m", "vlnorm_trl.runs.launcher", "--config_file", str(path), *options, "-m"]
