import itertools
import json
import math
import statistics

import formula
import pytest
import torch
from harness import flat, load, make_trainer, response

from vlnorm_trl.analysis.exponent import fit_exponent
from vlnorm_trl.analysis.gradients import CountSketch, choose_parameters, sample_responses
from vlnorm_trl.analysis.variance import ESTIMATORS, BatchShape, SampledResponses, measure
from vlnorm_trl.analysis.variance_report import variance_report
from vlnorm_trl.errors import RunError

# A policy of up to three tokens from {stop, a, b}, with its own logits at each position: 15 responses in all.
LOGITS = torch.tensor([[-0.5, 0.0, 0.2], [0.0, 0.3, 0.0], [0.1, 0.0, -0.2]], dtype=torch.float64, requires_grad=True)
RESPONSES = [
    tokens
    for length in (1, 2, 3)
    for tokens in itertools.product(range(3), repeat=length)
    if 0 not in tokens[:-1] and (length == 3 or tokens[-1] == 0)
]
LOG_CHANCES = [sum(LOGITS.log_softmax(1)[at, token] for at, token in enumerate(tokens)) for tokens in RESPONSES]
SCORES = torch.stack([torch.autograd.grad(value, LOGITS)[0].flatten() for value in LOG_CHANCES])
CHANCES = torch.stack(LOG_CHANCES).detach().exp()
LENGTHS = [len(tokens) for tokens in RESPONSES]
REWARDS = [float(1 in tokens[1:] or tokens == (0,)) for tokens in RESPONSES]
SHAPE = BatchShape(groups=1, group_size=3, max_length=3)


def weights_of_one_group(lengths, rewards, mode, alpha):
    if mode != "balanced":
        return formula.weights(lengths, "dapo" if mode == "prompt_mean" else mode, alpha or 0, vl_max_length=3)
    sides = [[length for length, other in zip(lengths, rewards, strict=True) if other == reward] for reward in rewards]
    return [len(side) / len(lengths) / sum(side) for side in sides]


def enumerated(mode, alpha):
    """The true mean and variance, over all batches of three."""
    mean, second_moment = torch.zeros(9, dtype=torch.float64), 0.0
    for batch in itertools.product(range(len(RESPONSES)), repeat=3):
        rewards = [REWARDS[i] for i in batch]
        xs = weights_of_one_group([LENGTHS[i] for i in batch], rewards, mode, alpha)
        centre, spread = statistics.fmean(rewards), statistics.stdev(rewards) + 1e-4
        gradient = sum(x * (REWARDS[i] - centre) / spread * SCORES[i] for x, i in zip(xs, batch, strict=True))
        chance = CHANCES[list(batch)].prod()
        mean, second_moment = mean + chance * gradient, second_moment + chance * gradient.square().sum()
    return mean, float(second_moment - mean.square().sum())


def enumerable_sample(responses, seed=0):
    picks = CHANCES.multinomial(responses, replacement=True, generator=torch.Generator().manual_seed(seed))[None]
    return SampledResponses(SCORES[picks].float(), torch.tensor(LENGTHS)[picks].float(), torch.tensor(REWARDS)[picks])


@pytest.mark.slow
def test_recovers_the_known_mean_and_variance_of_an_enumerable_policy():
    result = measure(enumerable_sample(2048), SHAPE, batches=12_000)
    rows, errors = {row["method"]: row for row in result["methods"]}, {}
    plain = enumerated("dr_grpo", None)[0]
    for name in ("GRPO Norm", "DAPO Norm", "VL Norm α=0", "VL Norm α=0.5", "VL Norm α=1", "Prompt mean", "Balanced"):
        mean, variance = enumerated(*ESTIMATORS[name])
        scale = float(mean @ plain / (plain @ plain))
        angle = math.degrees(math.acos(min(1, torch.cosine_similarity(mean, plain, 0))))
        assert rows[name]["variance"] == pytest.approx(variance, rel=0.05)
        assert rows[name]["cv"] == pytest.approx(math.sqrt(variance) / float(mean.norm()), rel=0.1)
        assert rows[name]["scale"] == pytest.approx(scale, rel=0.03)
        assert rows[name]["angle"] == pytest.approx(angle, abs=2)
        errors[ESTIMATORS[name][1]] = (variance + (mean - scale * plain).square().sum()) / (
            scale * plain
        ).square().sum()
    assert rows["VL Norm α=1"]["angle"] > rows["VL Norm α=1"]["angle_noise"] > 0
    assert min((0.0, 0.5, 1.0), key=errors.get) in result["alphas_within_noise"]


def papers_world(exponent=1.0, signal=1.0, lengths=(4, 200)):
    """The paper's assumptions: the mean of g_i does not depend on L, and its variance is V · L^exponent."""
    generator = torch.Generator().manual_seed(1)
    lengths = torch.randint(*lengths, (8, 128), generator=generator).float()
    rewards = torch.randint(2, (8, 128), generator=generator).float()
    noise = torch.randn(8, 128, 32, generator=generator) * lengths[..., None] ** (exponent / 2)
    return SampledResponses(noise + signal * (2 * rewards[..., None] - 1), lengths, rewards)


def test_under_the_papers_assumptions_table_1_holds_and_alpha_1_wins():
    result = measure(papers_world(), BatchShape(groups=2, group_size=32, max_length=200))
    for row in result["methods"]:
        assert row["variance"] == pytest.approx(row["predicted_variance"], rel=0.1)
        assert row["cv"] == pytest.approx(row["predicted_cv"], rel=0.25)
        assert row["angle"] <= row["angle_noise"] + 0.1
    assert 1.0 in result["alphas_within_noise"]
    assert 0.0 not in result["alphas_within_noise"]


@pytest.mark.parametrize("exponent", [0.0, 1.0, 2.0])
def test_exponent_is_recovered_whatever_each_prompts_scale(exponent):
    sample = papers_world(exponent, signal=0)
    fit = fit_exponent(sample.lengths, sample.scores.square().sum(-1) * torch.arange(1, 9)[:, None] ** 3)
    assert fit["low"] < exponent < fit["high"] < fit["low"] + 0.1


def test_exponents_interval_covers_the_truth_about_as_often_as_it_claims():
    generator, covered = torch.Generator().manual_seed(0), 0
    for _ in range(200):
        lengths = (5 + 0.6 * torch.randn(4, 32, generator=generator)).exp().round().clamp(max=384)
        heavy_tail = (0.6 * torch.randn(4, 32, generator=generator)).exp()
        fit = fit_exponent(lengths, torch.arange(1, 5)[:, None] * lengths**0.75 * heavy_tail)
        covered += fit["low"] <= 0.75 <= fit["high"]
    assert 180 <= covered <= 197


def report_on(sample):
    return variance_report(sample, BatchShape(groups=2, group_size=32, max_length=200), {"model": "made up"})


def small_world(exponent=1.0, lengths=(4, 200)):
    sample = papers_world(exponent, signal=0, lengths=lengths)
    return SampledResponses(sample.scores[:2], sample.lengths[:2], sample.rewards[:2])


def test_gives_an_answer_without_any_reward():
    sample = small_world()
    sample.rewards.fill_(0.1)  # the mean of these is not exactly 0.1
    report = report_on(sample)
    numbers, table = report.numbers, report.tables[1]
    assert numbers["noise_exponent"]["low"] < 1 < numbers["noise_exponent"]["high"]
    assert (numbers["exponent"], numbers["advantage_exponent"], numbers["suggested_alpha"]) == (None, None, 1)
    picks = torch.randint(256, (4000, 64), generator=torch.Generator().manual_seed(0))
    inverse, noise = 1 / sample.lengths.flatten()[picks], sample.scores.square().sum(-1).flatten()[picks]
    expected = 1 - ((inverse / inverse.mean(1, keepdim=True)).square() * noise).mean() / noise.mean()
    saved = {row["method"]: row["noise_saved"]["value"] for row in numbers["methods"]}
    assert saved["VL Norm α=1"] == pytest.approx(float(expected), abs=0.015)
    assert saved["VL Norm α=0"] == pytest.approx(0, abs=1e-6)
    assert report.findings[0].startswith("Try α = 1, going by variance alone")
    assert (list(table.header), list(report.figures)) == (["method", "saved, noise alone"], ["noise"])


def test_a_few_solved_responses_do_not_decide_the_noise_exponent():
    sample = small_world()
    sample.rewards.zero_()
    sample.rewards.scatter_(1, sample.lengths.topk(2, largest=False).indices, 1)
    report = report_on(sample)
    assert report.numbers["noise_exponent"]["value"] == pytest.approx(1, abs=0.06)
    assert report.numbers["advantage_exponent"]["value"] < -0.5
    assert report.numbers["exponent"]["value"] < 0.5
    assert "cannot tell the bias" in report.findings[0]
    assert "saved, with advantages" not in report.tables[1].header


def test_suggests_equal_weights_where_noise_does_not_grow():
    report = report_on(small_world(exponent=-0.5))
    assert report.numbers["noise_exponent"]["high"] < 0
    assert report.numbers["suggested_alpha"] == 0


def test_says_when_the_sample_is_too_small():
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(20, 200, (1, 32), generator=generator).float()
    report = report_on(
        SampledResponses(torch.randn(1, 32, 1, generator=generator), lengths, rewards=torch.zeros(1, 32))
    )
    assert report.numbers["suggested_alpha"] is None
    assert "cannot tell which α is best" in report.findings[0]


def test_a_sample_that_is_all_masked_is_an_error():
    sample = small_world()
    sample.lengths.zero_()
    with pytest.raises(RunError, match="max_completion_length"):
        report_on(sample)


def test_says_when_it_cannot_tell():
    shape = BatchShape(groups=2, group_size=8, max_length=200)
    no_signal = measure(papers_world(signal=0), shape, batches=300)
    assert (no_signal["mean_gradient_resolved"], no_signal["best_alpha"]) == (False, None)
    equal_lengths = measure(papers_world(lengths=(9, 10)), shape, batches=300)
    assert (equal_lengths["mean_gradient_resolved"], equal_lengths["best_alpha"], equal_lengths["exponent"]) == (
        True,
        None,
        None,
    )


def test_sample_holds_each_responses_own_gradient(tiny, tmp_path):
    sample, names = sample_responses(make_trainer(tiny, tmp_path), [{"prompt": "0"}, {"prompt": "1"}], 4, None, 8192)
    assert names == [f"model.layers.1.self_attn.{letter}_proj.weight" for letter in "qkv"]
    model = load(tiny)
    rows = [response(number, member) for number in (0, 1) for member in range(4)]
    parameters = [model.get_parameter(name) for name in names]
    expected = torch.stack([flat(torch.autograd.grad(formula.log_probs(model, r).sum(), parameters)) for r in rows])
    scores = sample.scores.flatten(0, 1).double()
    torch.testing.assert_close(scores @ scores.T, expected @ expected.T, rtol=1e-3, atol=1e-3)
    assert sample.lengths.flatten().tolist() == [len(row["ids"]) for row in rows]


def test_lengths_leave_out_tool_output_and_masked_responses(tiny, tmp_path):
    script = {"truncated": [(0, 1)], "tool_output": True}
    sample, _ = sample_responses(make_trainer(tiny, tmp_path, script), [{"prompt": "0"}], 4, None, 8192)
    rows = [response(0, member, **script) for member in range(4)]
    assert sample.lengths[0].tolist() == [0 if row["masked"] else sum(row["own_tokens"]) for row in rows]
    assert any(0 in row["own_tokens"] for row in rows if not row["masked"])
    assert (sample.gradient_noise()[0] > 0).tolist() == [not row["masked"] for row in rows]


def test_fused_qkv_is_found(models):
    assert list(choose_parameters(load(models["gpt2"]), None)) == ["transformer.h.1.attn.c_attn.weight"]


def test_sketch_keeps_norms_and_angles():
    a, noise = torch.randn(2, 200_000, generator=torch.Generator().manual_seed(3)) + 1
    sketch = CountSketch(200_000, 4096, a.device)
    assert float(sketch(a).norm() / a.norm()) == pytest.approx(1, abs=0.04)
    assert abs(torch.cosine_similarity(sketch(a), sketch(noise), 0) - torch.cosine_similarity(a, noise, 0)) < 0.04


def test_variance_command(vlnorm, tmp_path):
    code, out, _ = vlnorm("variance", "--config", "quickstart", "--output_dir", "v", "--prompts", 3, "--responses", 32)
    numbers = json.loads((tmp_path / "v/variance.json").read_text())
    assert code == 0
    assert f"power {numbers['exponent']['value']:.2f}" in out
    assert f"{numbers['methods'][0]['variance']:.3g}" in (tmp_path / "v/report.html").read_text()
    assert (tmp_path / "v/deviation.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "v/noise.png").read_bytes().startswith(b"\x89PNG")
    assert out.index(f"power {numbers['noise_exponent']['value']:.2f}") < out.index("Balanced")
    released_keys = "setting exponent token_variance mean_gradient_resolved methods best_alpha alphas_within_noise"
    assert numbers.keys() >= {*released_keys.split(), "lengths", "deviations"}
    assert all(min(of_prompt) > 0 for of_prompt in numbers["gradient_noise"])
