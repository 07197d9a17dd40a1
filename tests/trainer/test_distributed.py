"""Two real processes under each shipped accelerate config."""

import json

import formula
import pytest
import torch
from distributed_worker import SCENARIOS
from harness import flat, load, relative_error
from launching import launch
from scenarios import EXPECTED, KEPT, ONLY_SOME

BACKENDS = {"two_cpu": "MULTI_CPU", "zero2": "DEEPSPEED", "zero3": "DEEPSPEED", "fsdp2": "FSDP"}


def entropy_by_micro_batch(model, script):
    """The mean over two micro-batches: of the two longer rows with an advantage, and of the third alone."""
    rows = sorted((row for row in formula.batch_of([0], **script) if not row["masked"]), key=lambda r: -len(r["ids"]))
    entropies = []
    for row in rows:
        logits = model(torch.tensor([row["prompt"] + row["ids"]])).logits[0, len(row["prompt"]) - 1 : -1]
        entropies.append(torch.distributions.Categorical(logits=logits).entropy())
    return (torch.cat(entropies[:2]).mean() + entropies[2].mean()).item() / 2


@pytest.mark.slow
@pytest.mark.parametrize("config", BACKENDS)
def test_two_ranks_make_the_update_of_the_formula(tiny, tmp_path, config):
    launch(config, "distributed_worker", tiny, tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    assert (results["processes"], results["backend"]) == (2, BACKENDS[config])

    def error(name, expected):
        return relative_error(flat(load(tiny).parameters()) - flat(load(tmp_path / name).parameters()), expected)

    errors = {
        name: error(
            name,
            formula.update(load(tiny), formula.batch_of(prompts, **script), options.get("max_steps", 1), **options),
        )
        for name, (script, prompts, options) in SCENARIOS.items()
    }
    errors["uneven keys"] = error("uneven_keys", formula.update(load(tiny), formula.batch_of(range(3)), 2))
    errors["and dynamic"] = error("uneven_keys_dynamic", formula.update(load(tiny), formula.batch_of((0, 1, 3)), 2))
    errors["nonfinite"] = error("nonfinite", formula.update(load(tiny), formula.batch_of(range(3))))
    first = formula.update(load(tiny), formula.batch_of(range(3)))
    second = formula.gradient(load(tmp_path / "resumed/checkpoint-1"), formula.batch_of(range(3)))
    errors["resumed at another rate"] = error("resumed", first + 0.25 * second)
    errors["one rank has its own loss"] = error("own_loss", first)
    errors["saved when a reward raised"] = error("failed/checkpoint-1", first)
    kept = formula.batch_of(KEPT, **ONLY_SOME)
    errors["leave one out"] = error("loo", formula.gradient(load(tiny), kept, leave_one_out=True))
    print(config, errors)
    assert all(value < 1e-4 for value in errors.values()), errors
    assert results["shared_tokens"]["shared_prefixes"] > 0.5 and results["shared_tokens"]["plain"] == 0
    assert results["skipped_steps"] == [1, 1]
    assert results["passes_with_own_loss"] == []
    # Three rows cannot be shared out evenly, so a rank has a filler micro-batch.
    assert results["entropy_with_filler"] == pytest.approx(
        entropy_by_micro_batch(load(tiny), SCENARIOS["idle_rank"][0]), rel=1e-4
    )
    assert {key: results["eval"][key] for key in EXPECTED} == pytest.approx(EXPECTED)
    assert results["eval"]["eval_a_sum"] == 4 * sum(range(5))
    if config == "fsdp2":
        assert all(len(passes) > 1 and all(passes) for passes in results["sharded"])
    if config.startswith("zero"):
        rounded = load(tiny).bfloat16().float()
        moved = {
            key: flat(rounded.parameters()) - torch.tensor(own, dtype=torch.float64)
            for key, own in results["masters"].items()
        }
        assert relative_error(moved["sgd"], formula.gradient(rounded, formula.batch_of(range(3)))) < 0.05
        has_gradient = moved["sgd"].abs() > 1e-4
        assert moved["adam"][has_gradient].abs().median() == pytest.approx(2e-6, rel=0.05)
        assert torch.equal(moved["resumed"], moved["adam"])
