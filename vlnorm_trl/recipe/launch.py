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


def check_deepspeed() -> None:
    if not _is_installed("deepspeed"):
        raise InputError(
            "DeepSpeed is not installed. Install the `deepspeed` extra (pip install '.[deepspeed]' in a clone), or "
            "use the `ddp` or `fsdp2` accelerate config."
        )


def python_module_command(accelerate_config: str | None, num_processes: int | None) -> list[str]:
    """Ends in `-m`: add a module and its arguments."""
    if accelerate_config is None:
        if num_processes is not None:
            raise InputError("`--num_processes` needs `--accelerate_config`.")
        return [sys.executable, "-m"]
    path = shipped.find(accelerate_config, shipped.ACCELERATE_CONFIGS)
    if yaml.safe_load(read_text(path)[0]).get("distributed_type") == "DEEPSPEED":
        check_deepspeed()
    count = ["--num_processes", str(num_processes)] if num_processes else []
    return [sys.executable, "-m", "accelerate.commands.launch", "--config_file", str(path), *count, "-m"]
