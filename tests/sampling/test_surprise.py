"""`sampling/surprise_gap` without vLLM. test_vllm_requests.py has it with a real engine."""

from types import SimpleNamespace

import formula
import pytest
import torch
from engine import PUZZLES, STARTER, odd_sum
from harness import load, logged, make_trainer
from peft import LoraConfig, get_peft_model

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.batches import fresh_tokens
from vlnorm_trl.errors import InputError, RunError
from vlnorm_trl.sampling.surprise import METRIC, SurpriseMonitor, Tally, rounding_allowance
from vlnorm_trl.sampling.vllm.speculation import check_speculation

FINISH = SurpriseMonitor.finish_step_on_all_ranks


def gap_of(model, rows):
    excess = []
    for row in rows:
        logits = model(torch.tensor([row["prompt"] + row["ids"]])).logits[0, len(row["prompt"]) - 1 : -1]
        entropy = torch.distributions.Categorical(logits=logits).entropy()
        excess.append((-formula.log_probs(model, row) - entropy)[torch.tensor(row["own_tokens"]).bool()])
    return torch.cat(excess).mean().item()


@pytest.mark.parametrize("skips_rows", [True, False])
def test_it_covers_the_models_tokens_in_the_step_that_sampled_them(tiny, tmp_path, caplog, skips_rows):
    script = {"tool_output": True}
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "num_iterations": 2, "max_steps": 2}
    trainer = make_trainer(tiny, tmp_path, script, skip_zero_gradient_rows=skips_rows, **sizes)
    trainer.train()
    rows = formula.batch_of(range(2 if skips_rows else 3), **script)  # the third group has no signal
    assert logged(trainer, METRIC) == pytest.approx([gap_of(load(tiny), rows)], abs=1e-4)
    assert METRIC not in caplog.text, "a rollout_func may sample as it likes"


def test_tokens_from_older_weights_are_left_out():
    batch = {"completion_mask": torch.ones(2, 3), "sampled_at_step": torch.tensor([4, 3])}
    assert fresh_tokens(batch | {"stale_tokens": torch.tensor([2, 0])}, 4).tolist() == [[0, 0, 1], [0, 0, 0]]


class OwnResponses(VLNormGRPOTrainer):
    def _generate_single_turn(self, prompt_ids, *args, **kwargs):
        return [[60 + row % 7] * 30 for row in range(len(prompt_ids))], None, None


@pytest.mark.parametrize(
    ("options", "warnings"),
    [
        ({}, 0),
        ({"generation_kwargs": {"temperature": 2.0}}, 1),
        ({"generation_kwargs": {"temperature": 2.0}, "top_k": 100}, 1),
        ({"top_k": 1}, 0),
        ({"repetition_penalty": 3.0}, 0),
        ({"generation_kwargs": {"no_repeat_ngram_size": 1}}, 0),
        ({"trainer_class": OwnResponses}, 0),
    ],
    ids=str,
)
def test_only_an_unintended_difference_is_warned_of(tmp_path, caplog, options, warnings):
    extras = {"rollout_func": None, "reward_funcs": odd_sum, "train_dataset": PUZZLES}
    sizes = {"per_device_train_batch_size": 32, "max_steps": 2, "mask_truncated_completions": False}
    make_trainer(STARTER, tmp_path, extras=extras, learning_rate=0.0, **sizes, **options).train()
    assert caplog.text.count(f"`{METRIC}` is") == warnings


def simulated(steps, temperature=1.0, speculates=False, differences=(), rows=32, **options):
    """The warnings about tokens drawn from peaked distributions at this temperature."""
    said, generator = [], torch.Generator().manual_seed(0)
    ranks = SimpleNamespace(warn=said.append, warn_once=said.append)
    monitor = SurpriseMonitor(
        VLNormGRPOConfig("unused", use_cpu=True, per_device_train_batch_size=rows, num_generations=2, **options),
        ranks,
        speculates,
    )
    for _ in range(steps):
        policy = (6 * torch.randn(rows * 50, 20, generator=generator)).log_softmax(1)
        tokens = (policy / temperature).softmax(1).multinomial(1, generator=generator)
        entropies = -(policy.exp() * policy).sum(1)
        monitor.add(policy.gather(1, tokens).view(rows, 50), entropies.view(rows, 50), torch.ones(rows, 50))
        monitor.finish_step_on_all_ranks(list(differences))
    return said


@pytest.mark.parametrize("rows", [2, 32])
def test_noise_is_never_warned_of(rows):
    assert simulated(400, rows=rows) == []


def test_a_small_gap_shows_over_several_steps():
    assert (len(simulated(1, 1.1)), len(simulated(40, 1.1))) == (0, 1)


@pytest.mark.parametrize(
    ("use_vllm", "has_adapter", "gap", "warnings"),
    [(True, True, 0.025, 0), (True, True, 0.1, 1), (True, False, 0.025, 1), (False, True, 0.025, 1)],
)
def test_a_long_run_allows_for_merging_only_where_vllm_gets_an_adapter(tiny, use_vllm, has_adapter, gap, warnings):
    """Merging left gaps of up to 0.023 on SmolLM2-360M."""
    args = VLNormGRPOConfig("unused", use_cpu=True, per_device_train_batch_size=8, use_vllm=use_vllm)
    model = get_peft_model(load(tiny), LoraConfig(target_modules=["q_proj"])) if has_adapter else load(tiny)
    said, ones = [], torch.ones(8, 10_000)
    monitor = SurpriseMonitor(args, SimpleNamespace(warn=said.append), False, rounding_allowance(args, model))
    monitor.add(logps=-(1 + gap) * ones, entropies=ones, mask=ones)
    monitor.finish_step_on_all_ranks([])
    assert len(said) == warnings


@pytest.mark.parametrize("options", [{"top_p": 0.99}, {"generation_kwargs": {"epsilon_cutoff": 1e-4}}], ids=str)
def test_a_filter_excuses_only_a_low_gap(options):
    assert (len(simulated(2, 2.0, **options)), len(simulated(2, 0.2, **options))) == (1, 0)


def simulated_choice(by, length, temperature=1.0):
    """The warnings when only the most surprising eighth of the responses, or of their groups, is trained on."""
    said, generator, rows, group = [], torch.Generator().manual_seed(0), 256, 16
    args = VLNormGRPOConfig("unused", use_cpu=True, per_device_train_batch_size=rows, num_generations=group)
    monitor = SurpriseMonitor(args, SimpleNamespace(warn=said.append), speculates=False)
    policy = torch.tensor([0.7, 0.2, 0.07, 0.02, 0.01]).log()
    entropies = torch.full((rows, length), -(policy.exp() * policy).sum())
    for _ in range(32):
        tokens = (policy / temperature).exp().multinomial(rows * length, True, generator=generator).view(rows, length)
        sums = policy[tokens].view(rows // group if by == "group" else rows, -1).sum(1)
        is_kept = (sums <= sums.quantile(1 / 8)).repeat_interleave(rows // len(sums))
        mask = is_kept[:, None].expand(rows, length)
        monitor.note_generation_batch({"advantages": torch.ones(rows), "completion_mask": mask})
        monitor.add(policy[tokens], entropies, mask)
        monitor.finish_step_on_all_ranks([])
    return said


@pytest.mark.parametrize("length", [20, 400])
@pytest.mark.parametrize("by", ["response", "group"])
def test_the_worst_choice_of_rows_is_not_blamed_on_the_sampler(by, length):
    assert simulated_choice(by, length) == []
    assert len(simulated_choice(by, length, temperature=2.0)) == 1


def test_the_monitor_learns_which_responses_were_masked(tiny, tmp_path, monkeypatch):
    seen, selected_at = [], Tally.selected_at
    monkeypatch.setattr(Tally, "selected_at", lambda self, *shares: seen.append(shares) or selected_at(self, *shares))
    monkeypatch.setattr(SurpriseMonitor, "finish_step_on_all_ranks", lambda self, _, rate: FINISH(self, [], rate))
    make_trainer(tiny, tmp_path, {"truncated": {(0, 1), (1, 2)}}).train()
    assert seen == [(6 / 12, 4, 6 / 8)]  # the third group has no signal


def test_with_speculation_a_high_gap_stops_the_run_even_under_a_filter():
    for options in ({}, {"top_k": 50}):
        with pytest.raises(RunError, match="speculation"):
            simulated(1, 2.0, speculates=True, **options)
    assert simulated(1, 0.1, speculates=True, top_k=1) == []
    assert "cannot tell" in simulated(1, 2.0, speculates=True, differences=["`bad_words`"])[0]


@pytest.mark.parametrize(
    ("kwargs", "cause"),
    [
        ({"speculative_config": {"method": "ngram", "num_speculative_tokens": 4, "prompt_lookup_max": 4}}, None),
        ({"speculative_config": {"method": "suffix", "rejection_sample_method": "standard"}}, None),
        ({"spec_method": "ngram_gpu", "speculative_config": {"num_speculative_tokens_per_batch_size": []}}, None),
        ({"spec_method": "eagle3"}, "draft model"),
        ({"spec_model": "a/b", "spec_tokens": 2}, "draft model"),
        ({"spec_model": "a/b", "spec_method": "ngram"}, "draft model"),
        ({"spec_tokens": 2}, "`method`"),
        ({"speculative_config": {"method": "ngram", "rejection-sample-method": "fly"}}, "exactly"),
        ({"spec_method": "ngram", "speculative_config": {"rejection_sample_method": "synthetic"}}, "exactly"),
        ({"spec_method": "ngram", "speculative_config": {"synthetic_acceptance_length": 3}}, "exactly"),
        ({"spec_method": "ngram", "speculative_config": {"method": "mtp"}}, "only one"),
        ({"speculative_config": "ngram"}, "mapping"),
    ],
    ids=str,
)
def test_only_exact_draft_free_speculation_is_allowed(tmp_path, kwargs, cause):
    if cause is None:
        assert check_speculation(kwargs) is None
        return
    with pytest.raises(InputError, match=cause):
        make_trainer("no such model", tmp_path, use_vllm=True, vllm_mode="colocate", vllm_engine_kwargs=kwargs)
