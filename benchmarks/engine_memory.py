"""vLLM's share of a GPU and its KV cache for the paper's recipes, by arithmetic: `python benchmarks/engine_memory.py`.

Nothing here is measured. The functions are those by which the trainer lowers a share that would not fit.
"""

from vlnorm_trl.recipe.settings import recipe_values
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.sampling.vllm.engine_memory import GIB, ModelBytes, cache_bytes, resting_bytes, share_that_fits

CARDS = {"80 GB": 79.0, "48 GB": 44.5, "40 GB": 39.2, "24 GB": 23.7}  # in GiB, as the driver reports them
CONFIGS = {"single_gpu": ("ddp", 1), **{name: (name, 8) for name in ("ddp", "zero2", "zero3", "fsdp2")}}
SMALL, LARGE, ADAPTERS = 3_085_938_688, 7_615_616_512, 60_000_000
# A token's keys and values: 2 × layers × KV heads × head size × 2 bytes.
SMALL_TOKEN, LARGE_TOKEN = 2 * 36 * 2 * 128 * 2, 2 * 28 * 4 * 128 * 2
RECIPES = {
    "countdown_3b": (ModelBytes(SMALL, 0, 2 * SMALL), SMALL_TOKEN),
    "countdown_3b_8k": (ModelBytes(SMALL, 0, 2 * SMALL), SMALL_TOKEN),
    "countdown_7b": (ModelBytes(LARGE, 0, 2 * LARGE), LARGE_TOKEN),
    "countdown_3b_lora": (ModelBytes(ADAPTERS, 2 * SMALL, 2 * SMALL), SMALL_TOKEN),
}


def main() -> None:
    rows = []
    for recipe, (model, token_bytes) in RECIPES.items():
        values = recipe_values(recipe)
        for config, (sharding, ranks) in CONFIGS.items():
            resting = resting_bytes(model, sharding, ranks)
            cells = []
            for card in CARDS.values():
                share = share_that_fits(values["vllm_gpu_memory_utilization"], card * GIB, resting)
                per_response = (
                    cache_bytes(share, card * GIB, model) / token_bytes / (values["generation_batch_size"] / ranks)
                )
                cells.append(f"{share:.2f}: {round(per_response, -1):,.0f}" if per_response > 0 else "no")
            rows.append([recipe, config, f"{resting / GIB:.1f}", *cells])
    print_table(
        ("recipe", "config", "trainer at rest, GiB", *(f"{card}: share, tokens a response" for card in CARDS)), rows
    )


if __name__ == "__main__":
    main()
