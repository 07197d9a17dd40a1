"""Around the Hub: checks before long work, and the command that retries an upload."""

import shlex
from pathlib import Path

from huggingface_hub import constants, get_session, get_token, hf_hub_url, is_offline_mode

from ..errors import InputError, first_line

PAPER_ID = "2509.07558"
PAPER_TITLE = "VL Norm: Rethink Loss Aggregation in RLVR"
BIBTEX = """\
@article{he2025vlnorm,
  title   = {{VL Norm: Rethink Loss Aggregation in RLVR}},
  author  = {Zhiyuan He and Xufang Luo and Yike Zhang and Yuqing Yang and Lili Qiu},
  journal = {arXiv preprint arXiv:2509.07558},
  year    = {2025}
}"""
# The Trainer leaves out the same files: checkpoints, and our locks and half-written files.
NOT_UPLOADED = ("checkpoint-*", "_*")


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


def retry_command(repo_id: str, folder: str, private: bool | None, revision: str | None) -> str:
    options = [word for pattern in NOT_UPLOADED for word in ("--exclude", pattern)]
    if private:
        options.append("--private")
    if revision:
        options += ["--revision", revision]
    return shlex.join(["hf", "upload", repo_id, folder, ".", *options])
