"""Under FSDP2, transformers 5.19 to 5.22 load only zeros on every rank but the first. Rank 0 is emulated here."""

from types import SimpleNamespace

import pytest
import torch

from vlnorm_trl.policy import reference


@pytest.mark.parametrize("is_zeroed", [True, False])
def test_a_rank_gets_the_reference_only_if_its_own_differs(monkeypatch, is_zeroed):
    of_rank_0, received = torch.arange(4.0), []
    own = of_rank_0 * (not is_zeroed)
    monkeypatch.setattr(reference, "PartialState", lambda: SimpleNamespace(is_main_process=False, device="cpu"))
    monkeypatch.setattr(reference, "gather_object", lambda mine: [(False, float(of_rank_0.sum())), *mine])
    monkeypatch.setattr(reference, "broadcast", lambda buffer: received.append(buffer) or of_rank_0)
    reference._copy_from_main_rank(source=own.clone(), target=own)
    assert (own.tolist(), len(received)) == (of_rank_0.tolist(), int(is_zeroed))
