"""How long torch's launcher lets its workers finish after a SIGTERM, on versions of torch that have no such setting."""

import inspect
import os
import signal
from typing import Any


def backport_shutdown_timeout() -> None:
    """Make torch's launcher honour `TORCH_ELASTIC_SHUTDOWN_TIMEOUT`.

    torch 2.9 kills the workers after a fixed 30 seconds. A scheduler signals the launcher too, so a run with longer
    steps would lose its last checkpoint.
    """
    from torch.distributed.elastic.agent.server.local_elastic_agent import LocalElasticAgent

    shut_down = LocalElasticAgent._shutdown
    if "timeout" in inspect.signature(shut_down).parameters:
        return

    def wait_then_shut_down(agent: Any, death_sig: signal.Signals = signal.SIGTERM) -> None:
        if agent._pcontext:
            agent._pcontext.close(death_sig, timeout=int(os.environ.get("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", "30")))
        shut_down(agent, death_sig)

    LocalElasticAgent._shutdown = wait_then_shut_down  # type: ignore[assignment, method-assign]
