from collections import Counter
from functools import partial

import pytest
import torch
from harness import END, load, make_trainer, save_tiny_model
from peft import LoraConfig
from scipy.stats import chisquare
from transformers import GenerationConfig

from vlnorm_trl.sampling.decoding.loop import decode

END_TOKENS = [END, *range(0, 250, 9)]


def prompts(padded=True):
    """Six prompts of unlike lengths, each twice, padded on the left."""
    ids = torch.randint(250, (6, 7), generator=torch.Generator().manual_seed(0)).repeat_interleave(2, 0)
    mask = (torch.arange(7) >= torch.arange(6).repeat_interleave(2)[:, None] * padded).long()
    return {"input_ids": ids.masked_fill(mask == 0, END), "attention_mask": mask}


@pytest.fixture(scope="module")
def architectures(models, tmp_path_factory):
    return {**models, "mistral": save_tiny_model("mistral", tmp_path_factory.mktemp("window"), sliding_window=5)}


@pytest.mark.parametrize("kind", ["qwen2", "gpt2", "mistral"])
@pytest.mark.parametrize(("retire", "share"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("padded", [True, False])
@pytest.mark.parametrize(
    "rules", [{}, {"repetition_penalty": 1.5, "no_repeat_ngram_size": 2, "min_new_tokens": 35}], ids=str
)
def test_greedy_output_equals_generate(architectures, kind, retire, share, padded, rules):
    model = load(architectures[kind])
    config = GenerationConfig(max_new_tokens=60, eos_token_id=END_TOKENS, pad_token_id=END, **rules)
    expected = model.generate(**prompts(padded), generation_config=config)
    loop = partial(decode, retire_finished_rows=retire, share_prefill=share)
    assert torch.equal(model.generate(**prompts(padded), generation_config=config, custom_generate=loop), expected)
    assert len((expected[:, 7:] != END).sum(1).unique()) > 1, "the rows must end at different times"


def test_sampled_sequences_have_the_models_distribution(tiny):
    model, prompt, draws, temperature = load(tiny), [5, 6, 7], 6000, 0.7

    def next_tokens(prefix):
        values, tokens = (model(torch.tensor([prompt + list(prefix)])).logits[0, -1] / temperature).topk(3)
        return dict(zip(tokens.tolist(), values.softmax(0).tolist(), strict=True))

    def chances(prefix):
        if len(prefix) == 3 or prefix[-1:] == (end,):
            return {prefix + (END,) * (3 - len(prefix)): 1.0}
        following = next_tokens(prefix).items()
        return {sequence: p * rest for token, p in following for sequence, rest in chances((*prefix, token)).items()}

    end = next(iter(next_tokens(())))
    expected = chances(())
    torch.manual_seed(0)
    sampling = {"do_sample": True, "top_k": 3, "temperature": temperature, "max_new_tokens": 3}
    output = model.generate(
        torch.tensor([prompt] * draws), **sampling, eos_token_id=end, pad_token_id=END, custom_generate=decode
    )
    counts = Counter(map(tuple, output[:, 3:].tolist()))
    assert counts.keys() <= expected.keys()
    assert (
        chisquare([counts[s] for s in expected], [p * draws for p in expected.values()], sum_check=False).pvalue > 0.01
    )


def generated(model, folder, **options):
    """Greedy completions through the trainer, and how many tokens the model read for them."""
    kwargs = {
        "do_sample": False,
        "eos_token_id": END_TOKENS,
        "pad_token_id": END,
        **options.pop("generation_kwargs", {}),
    }
    trainer, tokens = (
        make_trainer(model, folder, extras={"rollout_func": None}, generation_kwargs=kwargs, **options),
        [],
    )
    trainer.eos_token_ids = END_TOKENS
    trainer.model.get_input_embeddings().register_forward_hook(lambda _, ids, out: tokens.append(ids[0].numel()))
    rows = [{"prompt": text} for text in ("a", "some more", "12+3") for _ in range(4)]
    return [r.generated.completion_ids for _ in range(2) for r in trainer.sample_and_score(rows)], sum(tokens)


def test_trainer_does_less_work_for_the_same_output(tiny, tmp_path):
    plain, plain_tokens = generated(tiny, tmp_path, retire_finished_rows=False, share_prefill=False)
    for options in ({"retire_finished_rows": False}, {"share_prefill": False}, {"max_rows_per_generate": 5}):
        fast, fast_tokens = generated(tiny, tmp_path, **options)
        assert fast == plain
        assert fast_tokens < plain_tokens


@pytest.mark.parametrize(
    "uncovered", [{"num_beams": 2}, {"cache_implementation": "static"}, {"guidance_scale": 1.5}], ids=str
)
def test_falls_back_to_trl_and_says_so_once(tiny, tmp_path, caplog, uncovered):
    plain = generated(tiny, tmp_path, generation_kwargs=uncovered, retire_finished_rows=False, share_prefill=False)
    assert generated(tiny, tmp_path, generation_kwargs=uncovered) == plain
    assert caplog.text.count("Generating with TRL's own loop") == 1


def test_lora_takes_the_fast_loop(tiny, tmp_path, caplog):
    extras = {"rollout_func": None, "peft_config": LoraConfig(target_modules="all-linear", init_lora_weights=False)}
    sampled = [
        make_trainer(tiny, tmp_path, extras=extras, top_k=1, retire_finished_rows=fast, share_prefill=fast)._generate(
            ["12", "345"]
        )[1]
        for fast in (True, False)
    ]
    assert sampled[0] == sampled[1]
    assert "own loop" not in caplog.text
