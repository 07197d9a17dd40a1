"""What needs no engine of partial rollouts."""

import pytest
from datasets import Dataset
from harness import make_trainer, scripted
from hypothesis import given
from hypothesis import strategies as st
from trl import GRPOConfig

from vlnorm_trl import VLNormGRPOConfig
from vlnorm_trl.errors import InputError
from vlnorm_trl.sampling import pool

VLLM = {"use_vllm": True, "vllm_mode": "colocate"}


@pytest.mark.parametrize(
    ("options", "extras", "cause"),
    [
        ({}, {}, "needs `use_vllm`"),
        ({**VLLM, "vllm_mode": "server"}, {}, "colocate"),
        (VLLM, {"rollout_func": scripted()}, "`rollout_func`"),
        (VLLM, {"tools": [len]}, "`tools`"),
        (VLLM, {"environment_factory": dict}, "`environment_factory`"),
        (VLLM, {"train_dataset": Dataset.from_dict({"prompt": ["a"], "image": [None]})}, "images"),
        (VLLM, {"train_dataset": Dataset.from_dict({"prompt": ["a"]}).to_iterable_dataset()}, "with a length"),
        ({**VLLM, "generation_kwargs": {"presence_penalty": 0.5}}, {}, "`presence_penalty`"),
        ({**VLLM, "generation_kwargs": {"frequency_penalty": 0.5}}, {}, "`frequency_penalty`"),
        ({**VLLM, "generation_kwargs": {"bad_words": ["a b"]}}, {}, "`bad_words`"),
        ({**VLLM, "generation_kwargs": {"seed": 0}}, {}, "`seed`"),
        ({**VLLM, "vllm_structured_outputs_regex": "a+"}, {}, "structured"),
    ],
)
def test_refusals_come_before_the_model_loads(tmp_path, options, extras, cause):
    with pytest.raises(InputError, match=cause):
        make_trainer("no such model", tmp_path, extras={"rollout_func": None, **extras}, segment_tokens=8, **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"top_p": 0.9}, {"min_p": 0.1}, {"top_p": 0.9, "top_k": 50}, {"vllm_importance_sampling_clip_max": None}],
    ids=str,
)
def test_the_correction_that_segments_turn_on_is_checked_as_trl_checks_it(tmp_path, options):
    def is_refused(config, **own):
        try:
            config(str(tmp_path), use_cpu=True, bf16=False, **VLLM, **options, **own)
        except ValueError:
            return True
        return False

    ours = {"segment_tokens": 8, "vllm_importance_sampling_correction": False, "repetition_penalty": 1.2}
    trls = is_refused(GRPOConfig, vllm_importance_sampling_mode="token_truncate")
    assert is_refused(VLNormGRPOConfig, **ours) == trls


@given(st.lists(st.integers(0, 2), min_size=1, max_size=30), st.integers(1, 8))
def test_a_stop_across_segments_ends_a_response_where_one_call_would(tokens, size):
    def stopped(ids):
        return "012" in "".join(map(str, ids))

    def one_call(ids):
        return ids[: next((n for n in range(len(ids)) if stopped(ids[:n])), len(ids))]

    response = pool.new_group(0, size=1)["responses"][0]
    while not response["is_finished"]:
        start = len(response["ids"])
        ids = one_call(tokens[start : start + size])
        segment = pool.Segment(ids, [-1.0] * len(ids), [[n] for n in ids], stopped(ids) or start + size >= len(tokens))
        pool.append(response, segment, 0, stopped)
    assert response["ids"] == one_call(tokens) == [own for (own,) in response["candidates"]]
    assert len(response["logprobs"]) == sum(count for _, count in response["segments"]) == len(response["ids"])


def test_ages_are_means_over_tokens_in_batches():
    group = {"responses": [{"segments": [[0, 10], [4, 10], [8, 5]]}, {"segments": [[8, 15]]}]}
    assert pool.ages([group], 8, 4) == {"mean_age": 30 / 40, "max_age": 2, "stale_share": 0.5}
