"""`vlnorm push`"""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from huggingface_hub import HfApi

from ..errors import InputError, RunError
from ..publishing import hub, upload
from ..publishing.model_card import point_example_at
from ..runs import run_folder
from ..stages import stage


def run(options: Namespace) -> None:
    folder = Path(options.folder)
    _check_folder(folder)
    hub.check_token(None)
    _record_questions(folder)

    api = HfApi()
    try:
        with stage(f"Opening the repository {options.repo_id}"):
            repository = api.create_repo(options.repo_id, private=options.private, exist_ok=True)
        point_example_at(folder, repository.repo_id)
        upload.upload_folder(
            api, folder, private=options.private, repo_id=repository.repo_id, revision=options.revision
        )
    except InputError:
        raise
    except Exception as error:  # the Hub client and its HTTP library have no common base for their errors
        raise RunError(
            f"The upload failed: {hub.reason_of(error)}\n"
            "Check the repository's name, the network, and that the token may write. Then run this command again."
        ) from error
    print(f"The model is at {repository}")


def _check_folder(folder: Path) -> None:
    if not any((folder / name).is_file() for name in ("config.json", "adapter_config.json")):
        raise InputError(
            f"{folder} holds no model. Give the folder of a finished run, or one that `vlnorm merge` wrote."
        )
    if run_folder.read_recipe(folder, with_secrets=True) != run_folder.read_recipe(folder):
        raise InputError(
            f"{folder / run_folder.RECIPE_FILE} seems to hold a secret, such as an API key. Remove it from that file, "
            "and from README.md and changes.json if it is there too."
        )


def _record_questions(folder: Path) -> None:
    """Without this record, a run's held-out questions are worked out from paths and files that are not uploaded."""
    if (folder / run_folder.QUESTIONS_FILE).exists() or not (folder / run_folder.RECIPE_FILE).exists():
        return
    # These take seconds to import, and few folders need them.
    from transformers import AutoConfig, AutoTokenizer

    from ..recipe.assembly import context_of
    from ..recipe.lineage import Lineage
    from ..recipe.models import adapter_base

    # If this fails, a later command says that the questions are not known.
    with stage("Reading the training data, to record its questions"), suppress(OSError, ValueError):
        config = AutoConfig.from_pretrained(adapter_base(str(folder)) or folder, trust_remote_code=False)
        lineage = Lineage(AutoTokenizer.from_pretrained(folder, trust_remote_code=False), context_of(config))
        if (record := lineage.questions_of(str(folder))).trained and not lineage.warnings:
            record.save(folder)
