"""The one way in which a folder goes to the Hub, for `vlnorm push` and for the trainer."""

import logging
import tempfile
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi, constants
from huggingface_hub.utils import enable_progress_bars

from ..ranks import logger
from ..stages import say
from . import card_metadata, public_files
from .hub import check_private, reason_of
from .model_card import CARD_FILE


def upload_folder(
    api: HfApi, folder_path: str | Path, run_as_future: bool = False, private: bool | None = None, **options: Any
) -> Any:
    """As `api.upload_folder`, but with only what may be published of each file.

    Args:
        api: The Hub's client.
        folder_path: A model's folder, or a checkpoint.
        run_as_future: Whether to upload in the background.
        private: Whether to refuse a repository that is public.
        **options: Passed on to `api.upload_folder`, such as `repo_id`.

    Returns:
        The commit, or a future of it.
    """
    folder = Path(folder_path)
    if run_as_future:
        future = api.run_as_future(_upload, api, folder, private, options)
        future.add_done_callback(_warn_of_failure)
        return future
    if base := public_files.local_base_of(folder):
        logger.warning(
            f"The adapter's config names its base model by the path {base}, so it loads only where that path exists. "
            "To share the model, upload what `vlnorm merge` writes."
        )
    say(f"Uploading {folder} ...")
    if constants.HF_HUB_DISABLE_PROGRESS_BARS is None:
        enable_progress_bars()  # turning off the bars of transformers turns off the client's too
    logging.getLogger("huggingface_hub._upload_pipeline").setLevel(logging.INFO)  # its progress outside a terminal
    return _upload(api, folder, private, options)


def _upload(api: HfApi, folder: Path, private: bool | None, options: dict[str, Any]) -> Any:
    repo_id, branch, token = options["repo_id"], options.get("revision"), options.get("token")
    if private:
        check_private(repo_id, token)
    if branch and not branch.startswith("refs/") and not api.revision_exists(repo_id, branch, token=token):
        api.create_branch(repo_id, branch=branch, token=token, exist_ok=True)
    with tempfile.TemporaryDirectory() as staging:
        public_files.stage(folder, Path(staging))
        while True:
            try:
                return api.upload_folder(folder_path=staging, **options)
            except Exception as error:  # the Hub client and its HTTP library have no common base for their errors
                if not _drop_refused_metadata(Path(staging, CARD_FILE), reason_of(error)):
                    raise


def _drop_refused_metadata(card: Path, reason: str) -> bool:
    """A card's metadata must never cost the upload. Returns whether the card has changed, so that a retry may work."""
    if "metadata" not in reason.lower() or not card.is_file():
        return False
    text = card.read_text(encoding="utf-8")
    shorter, dropped = card_metadata.without_refused(text, reason)
    if shorter == text:
        return False
    logger.warning(f"The Hub refused the card's metadata:\n{reason}\nThe card is uploaded without {dropped}.")
    card.write_text(shorter, encoding="utf-8")
    return True


def _warn_of_failure(upload: Future[Any]) -> None:
    """The Trainer never looks at the result of a checkpoint's upload."""
    if not upload.cancelled() and (error := upload.exception()):
        logger.warning(f"An upload in the background failed: {reason_of(error)}")
