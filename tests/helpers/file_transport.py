"""Takes NCCL's place between TRL's client and a real vLLM server: the weights travel through a file.

All else is real: the HTTP requests, the metadata that announces each tensor, and the server's reload of its layers.
"""

import os
import time
from pathlib import Path
from types import SimpleNamespace

import torch

FOLDER_VARIABLE = "WEIGHT_TRANSPORT_FOLDER"


def _file():
    return Path(os.environ[FOLDER_VARIABLE], "weights.pt")


def _send(iterator, group, src, post_iter_func):
    staging = _file().with_suffix(".tmp")
    torch.save([post_iter_func(item).detach().clone() for item in iterator], staging)
    staging.replace(_file())


def _receive(iterator, post_unpack_func, **options):
    """Like NCCL, it carries no names. Unlike NCCL, it refuses a tensor that is not the one announced."""
    deadline = time.monotonic() + 120
    while not _file().exists():
        assert time.monotonic() < deadline, "no weights arrived"
        time.sleep(0.02)
    tensors = torch.load(_file())
    _file().unlink()
    weights = []
    for (name, (shape, dtype)), tensor in zip(iterator, tensors, strict=True):
        assert (list(tensor.shape), tensor.dtype) == (shape, dtype), name
        weights.append((name, tensor))
    post_unpack_func(weights)


def install_in_trainer(patch):
    from trl.generation import vllm_client

    connect = vllm_client.VLLMClient.init_communicator
    patch.setattr(vllm_client, "open_trainer_endpoint", lambda info: SimpleNamespace(group=SimpleNamespace()))
    patch.setattr(vllm_client, "packed_nccl_broadcast_producer", _send)
    patch.setattr(vllm_client.VLLMClient, "init_communicator", lambda self, device: connect(self, "cuda"))


def install_in_server():
    from vllm.distributed.weight_transfer import nccl_engine
    from vllm.model_executor.layers import utils

    nccl_engine.worker_init_process_group = lambda *args: SimpleNamespace(destroy=lambda: None)
    nccl_engine.packed_nccl_broadcast_consumer = _receive
    # On a CPU with AVX-512, vLLM would pack its matrices into copies that no update reaches.
    utils.dispatch_cpu_unquantized_gemm = lambda layer, remove_weight: setattr(
        layer, "cpu_linear", torch.nn.functional.linear
    )


def __getattr__(name):
    """vLLM's worker looks up `--worker-extension-cls file_transport.WorkerExtension` before it loads the model."""
    if name != "WorkerExtension":
        raise AttributeError(name)
    install_in_server()
    return type("WorkerExtension", (), {})
