"""`vlnorm copy`"""

import shutil
from argparse import Namespace
from pathlib import Path

from .. import shipped
from ..errors import InputError


def run(options: Namespace) -> None:
    is_job_script = options.name.removesuffix(".sbatch") == "slurm"
    source = (
        shipped.job_script()
        if is_job_script
        else shipped.find(options.name, shipped.RECIPES, shipped.ACCELERATE_CONFIGS)
    )
    destination = Path(options.destination)
    if destination.is_dir() or not destination.suffix:
        destination /= source.name
    if destination.exists():
        raise InputError(f"{destination} exists already. Give another destination.")
    destination.parent.mkdir(parents=True, exist_ok=True)
    print(shutil.copyfile(source, destination))
