"""transformers chooses Hub kernels as it would on CUDA, and gets stand-ins. The tensors stay on the CPU."""

import sys

import formula
import pytest
import torch
import transformers
from harness import flat, load, make_trainer, relative_error, update_of

from vlnorm_trl.trl_internals import hub_kernels as ours

pytestmark = pytest.mark.skipif(not hasattr(transformers.PreTrainedModel, "reset_kernels"), reason="no default kernels")


@pytest.fixture
def kernels_are(monkeypatch):
    """Takes a function from a layer's name and plain output to the kernel's, and whose backward is declared."""
    import kernels
    from transformers.integrations import hub_kernels

    layers = sys.modules[kernels.LayerRepository.__module__]
    real = hub_kernels._kernels_kernelize
    monkeypatch.setattr(
        sys.modules[layers.__name__.replace(".layer.layer", ".layer.repos")], "_find_capability", lambda *_: 80
    )
    monkeypatch.setattr(
        hub_kernels, "_kernels_kernelize", lambda model, **options: real(model, **options | {"device": "cuda"})
    )
    monkeypatch.setattr(transformers.modeling_utils, "kernelize", hub_kernels.kernelize)
    ours.do_without_kernels_that_fail_to_load.cache_clear()

    def install(change, has_backward=lambda name: True):
        def stand_in(repo, original):
            def forward(self, *args, **kwargs):
                return change(repo.layer_name, original.forward(self, *args, **kwargs))

            change(None, None)  # fetching it
            traits = {"forward": forward, "has_backward": has_backward(repo.layer_name), "can_torch_compile": True}
            return type("Kernel", (torch.nn.Module,), traits)

        monkeypatch.setattr(layers, "_get_layer_memoize", stand_in)

    yield install
    ours.do_without_kernels_that_fail_to_load.cache_clear()


def test_a_run_goes_on_without_kernels_that_cannot_be_fetched(tiny, tmp_path, kernels_are, caplog):
    expected = formula.update(load(tiny, use_kernels=False), formula.batch_of(range(3)))

    def offline(name, output):
        raise OSError("The Hub cannot be reached.")

    kernels_are(offline)
    assert relative_error(update_of(make_trainer(tiny, tmp_path, beta=0.1)), expected) < 1e-4
    assert caplog.text.count("Going on without Hub kernels") == 1


@pytest.mark.parametrize("options", [{}, {"regroup_by_tokens": False, "skip_zero_gradient_rows": False}], ids=str)
def test_no_gradient_is_taken_under_the_kernels_of_evaluation(tiny, tmp_path, kernels_are, options):
    plain = load(tiny, use_kernels=False)
    expected = formula.update(plain, formula.batch_of(range(3)))
    formula.log_probs(plain, formula.batch_of([0])[0]).sum().backward()
    kernels_are(lambda name, out: out.detach() if name == "Silu" else out, has_backward=lambda name: name != "Silu")
    trainer = make_trainer(tiny, tmp_path, **options)
    trainer.model.eval()
    trainer.response_log_prob(trainer.sample_and_score([{"prompt": "0"}] * 4)[0]).backward()
    assert relative_error(*(flat(p.grad for p in model.parameters()) for model in (trainer.model, plain))) < 1e-4
    assert not any(module.training for module in trainer.model.modules())
    assert relative_error(update_of(make_trainer(tiny, tmp_path, **options)), expected) < 1e-4


@pytest.mark.parametrize("is_sound", [True, False])
def test_the_check_notices_a_wrong_backward_pass(vlnorm, small_run, kernels_are, is_sound):
    kernels_are(lambda name, out: (out + out.detach()) / 2 if "Norm" in str(name) and not is_sound else out)
    _, out, error = vlnorm("check", *small_run)
    assert ("gradient failed" not in error, "USE_HUB_KERNELS" in error) == (is_sound, not is_sound), out
