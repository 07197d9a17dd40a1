"""From rows to a data set that gives every value back as it was written."""

import json
import uuid
from pathlib import Path
from typing import Any

import datasets
import pyarrow

from ..errors import InputError

IMAGE_COLUMNS = ("image", "images")


class ExactJson(datasets.Json):
    """`datasets` would read it with a parser that rounds floats and refuses long integers."""

    def decode_example(self, example_data: Any, token_per_repo_id: Any = None) -> Any:
        return None if example_data is None else json.loads(example_data)


def to_dataset(rows: list[dict[str, Any]], folder: Path) -> datasets.Dataset:
    """An image's path may be relative to `folder`."""
    arrays, features = {}, {}
    for name in dict.fromkeys(key for row in rows for key in row):
        values = [row.get(name) for row in rows]
        if name in IMAGE_COLUMNS:
            features[name] = datasets.Image() if name == "image" else datasets.List(datasets.Image())
            stored = datasets.Features({name: features[name]}).arrow_schema.field(name).type
            arrays[name] = pyarrow.array([_image(value, folder, as_list=name == "images") for value in values], stored)
        elif (array := _exact_array(name, values)) is not None:
            arrays[name] = array
        else:
            try:
                arrays[name] = pyarrow.array(map(json.dumps, values), pyarrow.string()).cast(pyarrow.json_())
            except TypeError as error:
                raise InputError(f"The column `{name}` mixes types that cannot be kept: {error}.") from error
            features[name] = ExactJson()
    return from_table(pyarrow.table(arrays), features)


def from_table(table: pyarrow.Table, special: dict[str, Any]) -> datasets.Dataset:
    table = table.replace_schema_metadata()
    info = datasets.DatasetInfo(
        features=datasets.Features({**datasets.Features.from_arrow_schema(table.schema), **special})
    )
    # Without a fingerprint, `datasets` would make one by pickling the whole table.
    return datasets.Dataset(table, info, fingerprint=uuid.uuid4().hex)


def _exact_array(name: str, values: list[Any]) -> Any:
    """None where Arrow would refuse the values or change them, as it does with 1 beside 2.5 and with unlike keys."""
    try:
        array = pyarrow.array(values)
    except (pyarrow.ArrowException, OverflowError) as error:
        if name == "prompt" and len({isinstance(value, str) for value in values}) > 1:
            raise InputError("Some prompts are text and others are messages. Set `chat_prompts: true`.") from error
        return None
    kinds = {float if isinstance(value, float) else type(value) for value in values if value is not None}
    if len(kinds) > 1:
        return None
    return array if name == "prompt" or not kinds & {list, dict} or array.to_pylist() == values else None


def _image(value: Any, folder: Path, as_list: bool = False) -> Any:
    if as_list:
        return [_image(one, folder) for one in (value if isinstance(value, list) else [value] if value else [])]
    stored = {"bytes": value} if isinstance(value, bytes) else value if isinstance(value, dict) else {"path": value}
    if not value or stored.get("bytes"):
        return {"bytes": stored["bytes"], "path": None} if value else None
    path = next(
        (path for path in (folder / str(stored.get("path")), Path(str(stored.get("path")))) if path.is_file()), None
    )
    if path is None:
        raise InputError(f"The image {value!r:.80} is no file. If that column holds no images, give it another name.")
    return {"bytes": None, "path": str(path.absolute())}
