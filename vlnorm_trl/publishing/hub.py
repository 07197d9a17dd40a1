"""Around the Hub: checks before long work, and the command that retries an upload."""

import shlex
from pathlib import Path

from huggingface_hub import HfApi, constants, get_session, get_token, hf_hub_url, is_offline_mode

from ..errors import InputError, first_line
from ..runs.console import printable

PAPER_ID = "2509.07558"
PAPER_TITLE = "VL Norm: Rethink Loss Aggregation in RLVR"
BIBTEX = """\
@article{he2025vlnorm,
  title   = {{VL Norm: Rethink Loss Aggregation in RLVR}},
  author  = {Zhiyuan He and Xufang Luo and Yike Zhang and Yuqing Yang and Lili Qiu},
  journal = {arXiv preprint arXiv:2509.07558},
  year    = {2025}
}"""


def check_token(token: str | None) -> None:
    if not (token or get_token()):
        raise InputError(
            "Pushing to the Hub needs a token. Run `hf auth login` or set HF_TOKEN, or turn off push_to_hub."
        )


def check_reachable(repo_id: str, repo_type: str = "model") -> None:
    """Fail at once where the Hub's client would retry for a minute. What is in its cache loads without the Hub."""
    if is_offline_mode() or Path(constants.HF_HUB_CACHE, f"{repo_type}s--{repo_id.replace('/', '--')}").exists():
        return
    try:
        get_session().head(hf_hub_url(repo_id, "README.md", repo_type=repo_type), timeout=10)
    except Exception as error:
        # By name, since the client's HTTP library changes between versions. Loading reports any other error.
        if type(error).__name__ in ("ConnectError", "ConnectTimeout", "ProxyError"):
            raise InputError(
                f"`{repo_id}` is no local path, and the Hub cannot be reached: {first_line(error)}\n"
                "Check the network and HF_ENDPOINT, or download it elsewhere and give its path."
            ) from error


def check_private(repo_id: str, token: str | None) -> None:
    """Asking for a private repository does nothing to one that exists."""
    if HfApi().model_info(repo_id, token=token).private is False:
        raise InputError(
            f"{repo_id} exists already and is public, so nothing was uploaded. Make it private in its settings, choose "
            "another name, or leave out `--private` and `hub_private_repo`."
        )


def reason_of(error: BaseException) -> str:
    """All that the Hub and its client have said. The server's own reason often comes after the first line."""
    lines: list[str] = []
    cause: BaseException | None = error
    while cause is not None:
        lines += [line for line in str(cause).splitlines() if line.strip()]
        cause = cause.__cause__
    return printable("\n".join(dict.fromkeys(lines))) or type(error).__name__


def retry_command(repo_id: str, folder: str, private: bool | None, revision: str | None) -> str:
    options = ["--private"] if private else []
    if revision:
        options += ["--revision", revision]
    return shlex.join(["vlnorm", "push", folder, repo_id, *options])
