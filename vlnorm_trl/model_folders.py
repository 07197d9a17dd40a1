"""Whether a file lies in a model's folder, which may be a stranger's download.

This runs before anything else is imported, so it uses only modules that Python has loaded at its start.
"""

import os
import sys

_WEIGHT_ENDINGS = (".safetensors", ".gguf")


def model_folders_around(path: str | os.PathLike[str]) -> list[str]:
    """The model folders that hold `path` at any depth, or are `path`. A link counts in both of its places."""
    parent, name = os.path.split(os.fspath(path))
    places = (os.path.join(os.path.realpath(parent), name), os.path.realpath(path))
    found = []
    for place in map(os.path.normpath, places):
        while place != os.path.dirname(place):
            if _is_model_folder(place):
                found.append(os.path.realpath(place))
            place = os.path.dirname(place)
    return list(dict.fromkeys(found))


def _is_model_folder(folder: str) -> bool:
    """Whether a command would take `folder` as a model, or as a run to resume. Stray weights make no model."""
    if os.path.basename(folder).startswith("models--"):  # a repository in the Hub's cache
        return True
    try:
        names = os.listdir(folder)
    except OSError:
        return False
    has_weights = any(name.endswith(_WEIGHT_ENDINGS) or name.startswith("pytorch_model") for name in names)
    has_checkpoints = any(name.startswith("checkpoint-") for name in names)
    is_a_model = "adapter_config.json" in names or ("config.json" in names and (has_weights or has_checkpoints))
    return is_a_model or ("recipe.yaml" in names and has_checkpoints)


def keep_working_directory_off_the_path() -> None:
    """`python -m` puts the working directory first on the path. In a model's folder, a `yaml.py` would then run.

    Child processes are told the same. A recipe that may use modules of this folder puts it back.
    """
    here = os.path.realpath(os.curdir)
    if model_folders_around(here):
        sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry or os.curdir) != here]
        os.environ["PYTHONSAFEPATH"] = "1"


def is_started_as_command() -> bool:
    """Whether Python is importing this package in order to run it, as `vlnorm` or as `python -m vlnorm_trl.train`."""
    program = sys.argv[0] if sys.argv else ""
    if program != "-m":  # which it is while Python looks for the module
        return os.path.basename(program) == "vlnorm"
    module = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return module.partition(".")[0] == __package__
