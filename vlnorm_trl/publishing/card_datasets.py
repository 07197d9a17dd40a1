"""Which data a run was trained and evaluated on, in the names that a model card may show."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .public_names import hub_dataset_id, without_local_paths


class DatasetName(NamedTuple):
    name: str  # a Hub id, or a file's name without its folder
    hub_id: str | None = None
    config: str | None = None
    split: str | None = None


def training_datasets(recipe: Mapping[str, Any]) -> list[DatasetName]:
    mixture = [entry.get("path") for entry in recipe.get("datasets") or ()]
    sources = mixture or recipe.get("dataset_name") or []
    named = [_named(source) for source in ([sources] if isinstance(sources, str) else sources)]
    return list(dict.fromkeys(named))


def evaluation_dataset(recipe: Mapping[str, Any], set_name: str | None) -> DatasetName | None:
    """The source of one evaluation set, if the recipe gives it. `set_name` is None for a run's only set."""
    entry = recipe.get("eval_datasets")
    if not entry:
        # The questions come from the test split, or are held out if there is none. The recipe does not say which.
        trained_on = training_datasets(recipe)
        is_clear = len(trained_on) == 1 and set_name is None
        return trained_on[0]._replace(config=recipe.get("dataset_config")) if is_clear else None

    if isinstance(entry, dict):
        entry = entry.get(set_name or "eval")
    if not entry:
        return None
    if not isinstance(entry, dict):
        entry = {"path": entry}
    return _named(entry["path"])._replace(config=entry.get("config"), split=entry.get("split"))


def _named(source: str | list[str]) -> DatasetName:
    if isinstance(source, list):
        return DatasetName(", ".join(without_local_paths(source)))
    hub_id = hub_dataset_id(source)
    return DatasetName(hub_id or without_local_paths(source), hub_id)
