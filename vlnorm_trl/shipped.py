"""Find the recipes, accelerate configs and starter model that come with the package."""

from pathlib import Path

from .errors import InputError, nearest

RECIPES, ACCELERATE_CONFIGS = "recipes", "accelerate_configs"
STARTER_NAME = "starter"

_PACKAGE = Path(__file__).parent


def files(*kinds: str) -> dict[str, Path]:
    # A wheel holds these folders inside the package, and a checkout beside it.
    folders = [_PACKAGE / kind if (_PACKAGE / kind).is_dir() else _PACKAGE.parent / kind for kind in kinds]
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.yaml"))}


def job_script() -> Path:
    return files(ACCELERATE_CONFIGS)["ddp"].with_name("slurm.sbatch")


def find(name: str, *kinds: str, relative_to: Path = Path()) -> Path:
    """The user's file of that name if there is one, else the shipped one."""
    if (path := relative_to / Path(name).expanduser()).is_file():
        return path
    known = files(*kinds)
    if name.removesuffix(".yaml") not in known:
        raise InputError(
            f"`{name}` is neither a file nor a shipped name. {nearest(Path(name).stem, known)} `vlnorm list` shows all."
        )
    return known[name.removesuffix(".yaml")]


def model_path(name: str) -> str:
    return str(_PACKAGE / STARTER_NAME) if name == STARTER_NAME and not Path(name, "config.json").exists() else name
