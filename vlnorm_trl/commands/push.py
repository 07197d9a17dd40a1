"""`vlnorm push`"""

from argparse import Namespace
from pathlib import Path

from huggingface_hub import HfApi

from ..errors import InputError, RunError, first_line
from ..publishing import hub
from ..publishing.model_card import point_example_at
from ..runs import run_folder


def run(options: Namespace) -> None:
    folder = Path(options.folder)
    if not any((folder / name).is_file() for name in ("config.json", "adapter_config.json")):
        raise InputError(
            f"{folder} holds no model. Give the folder of a finished run, or one that `vlnorm merge` wrote."
        )
    if run_folder.read_recipe(folder, with_secrets=True) != run_folder.read_recipe(folder):
        raise InputError(
            f"{folder / run_folder.RECIPE_FILE} seems to hold a secret, such as an API key. Earlier releases stored "
            "those. Remove it from that file, and from README.md and changes.json if it is there too."
        )
    hub.check_token(None)

    api = HfApi()
    try:
        repository = api.create_repo(options.repo_id, private=options.private, exist_ok=True)
        if options.private and api.model_info(repository.repo_id).private is False:
            raise InputError(
                f"{repository.repo_id} exists already and is public, so nothing was uploaded. Make it private in its "
                "settings, choose another name, or leave out `--private`."
            )
        point_example_at(folder, repository.repo_id)
        api.upload_folder(repo_id=repository.repo_id, folder_path=folder, ignore_patterns=list(hub.NOT_UPLOADED))
    except InputError:
        raise
    except Exception as error:  # the Hub client and its HTTP library have no common base for their errors
        raise RunError(
            f"The upload failed: {first_line(error)}\n"
            "Check the repository's name, the network, and that the token may write. Then run this command again."
        ) from error
    print(f"The model is at {repository}")
