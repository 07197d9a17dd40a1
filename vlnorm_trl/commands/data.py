"""`vlnorm data`"""

import json
import sys
from argparse import Namespace

from ..console import printable
from ..data.checks import note_uncheckable_golds
from ..data.reader import read
from ..data.sources import Source
from ..errors import InputError
from ..recipe.files import parse_yaml
from ..tasks import get_task


def run(options: Namespace) -> None:
    task = get_task(options.task)
    columns = parse_yaml(options.dataset_columns, "--dataset_columns")
    if not isinstance(columns, dict):
        raise InputError("`--dataset_columns` must be a mapping, like '{question: Problem, answer: Result}'.")
    if options.prompt_template is not None:
        task.check_template(options.prompt_template)
    data = read(Source(options.source, options.split, options.dataset_config, columns), task, options.prompt_template)

    if options.jsonl:
        for batch in data.dataset.data.to_batches(max_chunksize=1000):
            sys.stdout.writelines(json.dumps(row, default=str) + "\n" for row in batch.to_pylist())
        sys.stderr.writelines(printable(note) + "\n" for note in data.notes)
        return

    note_uncheckable_golds(data)
    first = data.dataset[0]
    lines = [f"{data.name}: {len(data.places):,} rows", "", "Columns:"]
    lines += [f"  {name} <- {path}" for name, path in data.columns.items()]
    if extras := [name for name in first if name != "prompt" and name not in data.columns]:
        lines.append(f"  also passed to rewards: {', '.join(extras)}")
    origin = "as written in the data" if "prompt" in data.columns else "from the template"
    lines += ["", f"First prompt, {origin}:", str(first["prompt"]), ""]
    lines += [f"Its {name}: {first[name]}" for name in task.reward_fields]
    lines += ["", "Problems:", *(f"  {note}" for note in data.notes or ["none"])]
    print(printable("\n".join(lines)))
