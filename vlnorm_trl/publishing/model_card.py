"""The model card: what was trained on what, its scores and curves, and an example that runs.

A card is published, so it shows no local path, and no value of `env` or of the `args` of the user's own code.
"""

import math
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import CardData, EvalResult, ModelCard, ModelCardData

from .. import shipped
from ..runs import run_folder
from ..runs.history import Entry, eval_samples, evaluation_sets, evaluations, group_keys, headline_keys, users_keys
from . import card_metadata
from .card_datasets import DatasetName, evaluation_dataset, training_datasets
from .card_example import Example, with_model_id
from .curves import CURVES_FILE
from .public_names import hub_model_id, public_recipe, without_local_paths

CARD_FILE = "README.md"
MAX_SCORE_ROWS, MAX_GROUP_ROWS = 12, 50
# TRL's card ends with links to experiment trackers, the libraries' versions and the citations. We keep those.
_FIRST_SECTION_BY_TRL = "## Training procedure"
_FULL_MODEL, _ADAPTER, _MERGED = "a fine-tuned version of", "an adapter for", "an adapter merged into"
_RECIPE_BLOCK = re.compile(r"(## Recipe\n\n(?:To repeat.*\n\n)?(`{3,})yaml\n)((?:.*\n)*?)(?=\2$)", re.MULTILINE)
_PRIVATE_CHANGE = re.compile(r"^(- after step \d+), .*('args': |\benv from ).*$", re.MULTILINE)
_NEEDS_PEFT = "The example needs `peft` to be installed. It loads the base model and puts the adapter on it.\n\n"


@dataclass
class RunFacts:
    """What a card says about one set of weights."""

    name: str
    base_model: str  # a Hub id or a local path
    is_adapter: bool
    step: int  # the optimizer step that the weights are from
    history: Sequence[Entry]
    settings: Mapping[str, Any]
    example: Example
    run: Path  # holds the recipe and its changes, unless a script made the trainer
    dataset_name: str | None  # as a script passes it to `create_model_card` or `push_to_hub`
    has_curves: bool


def build_card(facts: RunFacts, card_by_trl: ModelCard) -> str:
    recipe = run_folder.read_recipe(facts.run)
    datasets = training_datasets({"dataset_name": facts.dataset_name} if facts.dataset_name else recipe)
    base_id = hub_model_id(facts.base_model)

    metadata = ModelCardData(
        base_model=base_id,  # the Hub refuses a card whose base model or data set is not one of its ids
        datasets=[dataset.hub_id for dataset in datasets if dataset.hub_id] or None,
        eval_results=_eval_results(facts, recipe) or None,
        library_name="peft" if facts.is_adapter else "transformers",
        model_name=facts.name,
        pipeline_tag="image-text-to-text" if facts.example.image_count else "text-generation",
        tags=sorted(card_by_trl.data["tags"]),
    )
    _, heading, closing_by_trl = card_by_trl.text.partition(_FIRST_SECTION_BY_TRL)
    sections = [
        f"# {_escaped(facts.name)}",
        _introduction(facts, datasets),
        f"## Quick start\n\n{_NEEDS_PEFT if facts.is_adapter else ''}```python\n{facts.example.script()}\n```",
        _scores(facts),
        f"## Training curves\n\n![Curves of the run by optimizer step]({CURVES_FILE})" if facts.has_curves else "",
        "## Settings\n\n" + _table(["setting", "value"], list(facts.settings.items())),
        _changes(facts.run),
        _recipe(recipe),
        re.sub(r"\n\s*\n", "\n\n", heading + closing_by_trl).strip(),
    ]
    return _with_metadata(metadata, "\n\n".join(filter(None, sections)))


def write_merged_card(adapter: Path, base_model: str, folder: Path, name: str) -> None:
    """Write the card of a merged model into `folder`. It is the adapter's card, if that is one of ours."""
    text = _read_card(adapter)
    if f"This is {_ADAPTER}" in text and text.startswith("---\n"):
        card = ModelCard(text, ignore_metadata_errors=True)
        metadata = card.data
        body = card.text.replace(_ADAPTER, _MERGED, 1).replace(_NEEDS_PEFT, "", 1)
        body = re.sub(r"^# .*$", lambda _: f"# {_escaped(name)}", body, count=1, flags=re.MULTILINE)
        body = body.replace("## Scores\n\n", "## Scores\n\nThese were measured before the adapter was merged. ", 1)
        body = with_model_id(body, None).strip()
    else:
        metadata = ModelCardData(base_model=hub_model_id(base_model), pipeline_tag="text-generation")
        body = f"# {_escaped(name)}\n\nThis is {_MERGED} {_base_model(base_model)}."
    metadata["library_name"] = "transformers"
    metadata["model_name"] = name
    run_folder.write_atomically(folder / CARD_FILE, _with_metadata(metadata, body))
    if f"]({CURVES_FILE})" in body and _is_plain_file(adapter / CURVES_FILE):
        shutil.copyfile(adapter / CURVES_FILE, folder / CURVES_FILE)


def public_card(text: str) -> str:
    """A stored card, as it may be uploaded. It may be older than these rules, or have been edited."""

    def public_block(block: re.Match[str]) -> str:
        with suppress(AttributeError, yaml.YAMLError):
            return block[1] + _recipe_as_yaml(yaml.safe_load(block[3]))
        return block[1]

    text = _RECIPE_BLOCK.sub(public_block, text)
    text = _PRIVATE_CHANGE.sub(r"\1, settings that include private values", text)
    return card_metadata.with_valid_dataset_types(text)


def point_example_at(folder: Path, hub_id: str) -> None:
    """Make the example on a folder's card load the model from this repository."""
    if text := _read_card(folder):
        run_folder.write_atomically(folder / CARD_FILE, with_model_id(text, hub_id))


def _read_card(folder: Path) -> str:
    file = folder / CARD_FILE
    return file.read_text(encoding="utf-8", errors="replace") if _is_plain_file(file) else ""


def _is_plain_file(path: Path) -> bool:
    """A model's folder may be a stranger's, and a link in it could lead to any file of the user's."""
    return path.is_file() and not path.is_symlink()


def _with_metadata(metadata: CardData, body: str) -> str:
    return f"---\n{metadata.to_yaml()}\n---\n\n{body}\n"


def _introduction(facts: RunFacts, datasets: list[DatasetName]) -> str:
    names = [
        f"[{dataset.name}](https://huggingface.co/datasets/{dataset.hub_id})" if dataset.hub_id else _code(dataset.name)
        for dataset in datasets
    ]
    on_data = f" on {', '.join(names)}" if names else ""
    return (
        f"This is {_ADAPTER if facts.is_adapter else _FULL_MODEL} {_base_model(facts.base_model)}. "
        f"It was trained by reinforcement learning{on_data}, using vlnorm-trl and "
        f"[TRL](https://github.com/huggingface/trl). These are the weights of optimizer step {facts.step}."
    )


def _base_model(name_or_path: str) -> str:
    if hub_id := hub_model_id(name_or_path):
        return f"[{hub_id}](https://huggingface.co/{hub_id})"
    if not name_or_path:
        return "a model that was made in the training script"
    path = os.path.abspath(name_or_path)
    if path == os.path.abspath(shipped.model_path(shipped.STARTER_NAME)):
        return "the small starter model that comes with vlnorm-trl"
    return f"the local model {_code(os.path.basename(path))}"


def _evaluation_of_the_weights(facts: RunFacts) -> Entry | None:
    return next((entry for entry in reversed(evaluations(facts.history)) if entry["step"] == facts.step), None)


def _eval_results(facts: RunFacts, recipe: Mapping[str, Any]) -> list[EvalResult]:
    """For the Hub's `model-index`. Scores of another step would belong to other weights, so they are left out."""
    if not (entry := _evaluation_of_the_weights(facts)):
        return []
    k = eval_samples([entry])
    set_names: Sequence[str | None] = evaluation_sets(entry) or [None]
    results: list[EvalResult] = []
    for set_name in set_names:
        prefix = f"eval_{set_name}_" if set_name else "eval_"
        dataset = evaluation_dataset(recipe, set_name) or DatasetName(set_name or "evaluation set")
        questions = entry[prefix + "questions"]
        dataset_type = card_metadata.dataset_type(dataset.hub_id or without_local_paths(dataset.name))
        config, split = (None if part in (None, "") else str(part) for part in (dataset.config, dataset.split))
        # The Hub's client would file two sets that agree in these three under the first one's name.
        if (dataset_type, config, split) in [(r.dataset_type, r.dataset_config, r.dataset_split) for r in results]:
            config = without_local_paths(set_name)
        results += [
            EvalResult(
                task_type="text-generation",
                dataset_type=dataset_type,
                dataset_name=f"{without_local_paths(set_name or dataset.name)} ({questions:.0f} questions)",
                dataset_config=config,
                dataset_split=split,
                metric_type=metric,
                metric_name=metric.capitalize(),
                metric_value=round(entry[prefix + metric], 4),
            )
            for metric in (f"avg@{k}", f"pass@{k}")
            if math.isfinite(entry[prefix + metric])
        ]
    return results


def _scores(facts: RunFacts) -> str:
    if not (scored := evaluations(facts.history)):
        return ""
    k, keys = eval_samples(scored), [*headline_keys(scored[-1]), *users_keys(scored[-1])]
    own = _evaluation_of_the_weights(facts)
    every = math.ceil(len(scored) / MAX_SCORE_ROWS)
    shown = [entry for index, entry in enumerate(scored) if index % every == 0 or entry is own or entry is scored[-1]]
    rows = [[entry["step"], *(_score(entry, key) for key in keys)] for entry in shown]

    sentences = [
        f"The model answered each evaluation question ({scored[-1]['eval_questions']:.0f} in all) {k} times.",
        f"Avg@{k} is the mean score of those responses.",
        f"Pass@{k} is the share of questions with at least one correct response.",
    ]
    if evaluation_sets(scored[-1]):
        sentences.append(f"`eval_avg@{k}` counts every question equally, and `eval_mean_avg@{k}` every set.")
    if own is None:
        sentences.append(f"The weights of step {facts.step} have not been evaluated.")
    tables = [_table(["step", *keys], rows)]
    ends = (scored[0], own or scored[-1])
    if groups := list(group_keys(ends[1]).items())[:MAX_GROUP_ROWS]:
        header = ["group", *(f"Avg@{k} at step {entry['step']}" for entry in ends)]
        tables.append(_table(header, [[name, *(_score(entry, key) for entry in ends)] for name, key in groups]))
    return "\n\n".join(["## Scores", " ".join(sentences), *tables])


def _score(entry: Entry, key: str) -> str:
    return f"{entry[key]:.3f}" if isinstance(entry.get(key), int | float) else ""


def _changes(run: Path) -> str:
    lines = []
    for change in run_folder.read_changes(run):
        old, new = (_published({key: pair[side] for key, pair in change["changed"].items()}) for side in (0, 1))
        settings = [_described(key, old[key], new[key]) for key in old]
        if settings:
            lines.append(" ".join(f"- after step {change['step']}, {', '.join(settings)}".split()))
    explanation = "The run was resumed with other settings. The rest of this page shows the last ones."
    return "\n".join(["## Changes during the run", "", explanation, "", *lines]) if lines else ""


def _described(key: str, old: Any, new: Any) -> str:
    """Withheld values would show no difference, so a key that holds some is only named."""
    return key if key == "env" or "'args': " in f"{old} {new}" else f"{key} from {old} to {new}"


def _recipe(recipe: Mapping[str, Any]) -> str:
    if not recipe:
        return ""
    text = _recipe_as_yaml(recipe)
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return (
        "## Recipe\n\nTo repeat the run, save this as a file and pass it to `vlnorm train --config`. "
        f"Local files are named without their folders, and private values are withheld.\n\n{fence}yaml\n{text}{fence}"
    )


def _recipe_as_yaml(recipe: Mapping[str, Any]) -> str:
    return yaml.safe_dump(_published(recipe), allow_unicode=True, width=120)


def _published(values: Mapping[str, Any]) -> dict[str, Any]:
    return public_recipe(values, keep_relative=False)


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [f"| {' | '.join(_escaped(cell) for cell in row)} |" for row in [header, *rows]]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _escaped(value: Any) -> str:
    """As plain text on one line, where Markdown would read a name as markup."""
    return re.sub(r"([\\`*<>\[\]|$])", r"\\\1", " ".join(without_local_paths(str(value)).split()))


def _code(name: str) -> str:
    return f"`{' '.join(name.replace('`', ' ').split())}`"
