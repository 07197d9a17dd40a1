"""Evaluation on named sets, in which each question counts once whatever the batch size and number of ranks."""

import copy
import time
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

from accelerate.utils import gather_object

from ..batches import Row
from ..errors import InputError, nearest
from ..ranks import Ranks
from ..scores import scores_over_sets
from ..trl_internals.metrics import Metrics, merged
from . import table

# From one rank's batches of a set and each row's question: that rank's rows of the table, and TRL's metrics.
Score = Callable[[list[list[Row]], list[int]], tuple[list[Row], Metrics]]


def plan_evaluation(questions: int, per_batch: int, ranks: int) -> list[list[range]]:
    """Question numbers, as `plan[batch][rank]`, equally many for each rank. Those from `questions` on are padding."""
    plan = []
    for start in range(0, questions, per_batch * ranks):
        size = min(per_batch, -(-(questions - start) // ranks))
        plan.append([range(start + rank * size, start + (rank + 1) * size) for rank in range(ranks)])
    return plan


class EvaluationSet(NamedTuple):
    questions: list[Row]
    numbers: list[int]  # of the question in each of this rank's rows
    batches: list[list[Row]]


def split_sets(data: Any, k: int, batch_size: int, ranks: Ranks) -> dict[str, EvaluationSet]:
    """This rank's batches of each set, with `k` rows for a question."""
    if data is None:
        raise InputError("There is nothing to evaluate on: pass `eval_dataset`.")
    sets = {}
    for name, source in (data if isinstance(data, Mapping) else {"eval": data}).items():
        rows = list(source)
        if not rows:
            raise InputError(f"The evaluation set `{name}` is empty.")
        plan = plan_evaluation(len(rows), max(1, batch_size // k), ranks.count)
        numbers = [[number for number in batch[ranks.index] for _ in range(k)] for batch in plan]
        batches = [[rows[number % len(rows)] for number in batch] for batch in numbers]
        sets[name] = EvaluationSet(rows, list(chain(*numbers)), batches)
    return sets


@dataclass
class Evaluation:
    """One evaluation of one or several sets. All ranks must run it together."""

    ranks: Ranks
    k: int
    group_by: str | None
    compute_metrics: Callable[..., Any] | None
    score: Score

    def run(self, sets: dict[str, EvaluationSet], are_named: bool) -> tuple[Metrics, dict[str, list[Row]]]:
        """Each set's metrics, for named sets also those of all together, and each set's table of responses."""
        self._check_group_column([one_set.questions[0] for one_set in sets.values()])
        tables, of_sets = {}, {}
        for name, one_set in sets.items():
            tables[name], of_sets[name] = self._evaluate(one_set)
        if not are_named:
            return of_sets["eval"], tables

        metrics = {f"{name}_{key}": value for name in sets for key, value in of_sets[name].items()}
        metrics |= merged([(len(one_set.questions), of_sets[name]) for name, one_set in sets.items()])
        metrics |= {key: sum(of_set[key] for of_set in of_sets.values()) for key in ("questions", "runtime")}
        all_rows = list(chain(*tables.values()))
        metrics |= table.statistics_of(all_rows) | table.scores_by_group(all_rows, self.group_by, self.k)
        scores = {name: table.scores_of(rows, self.k) for name, rows in tables.items()}
        scored = {name: len({r["question"] for r in rows if r["score"] is not None}) for name, rows in tables.items()}
        return metrics | scores_over_sets(scores, scored), tables

    def _check_group_column(self, first_rows: Sequence[Row]) -> None:
        columns = list(dict.fromkeys(name for row in first_rows for name in row if name != "prompt"))
        if self.group_by and self.group_by not in columns:
            raise InputError(
                f"`eval_group_by` is `{self.group_by}`, which is no column of the evaluation data. Its columns are: "
                f"{', '.join(columns) or 'only the prompts'}. {nearest(self.group_by, columns)}"
            )

    def _evaluate(self, one_set: EvaluationSet) -> tuple[list[Row], Metrics]:
        started, count = time.perf_counter(), len(one_set.questions)
        local_rows, by_trl = self.score([list(map(copy.deepcopy, batch)) for batch in one_set.batches], one_set.numbers)
        rows = gather_object([row for row in local_rows if row["question"] < count])
        rows.sort(key=lambda row: row["question"])
        metrics = table.scores_of(rows, self.k) | by_trl | table.statistics_of(rows)
        metrics |= table.scores_by_group(rows, self.group_by, self.k)
        metrics |= {"questions": count, "runtime": round(time.perf_counter() - started, 3)}
        return rows, metrics | self._users_metrics(rows, one_set.questions, taken=metrics)

    def _users_metrics(self, rows: list[Row], questions: list[Row], taken: Metrics) -> Metrics:
        """The main rank computes them, so that all ranks choose the same best checkpoint."""
        if self.compute_metrics is None:
            return {}
        metrics = {}
        with self.ranks.raising_together():
            if self.ranks.index == 0:
                metrics = table.users_metrics(self.compute_metrics, rows, questions)
            if clashes := metrics.keys() & taken.keys():
                raise InputError(f"`compute_metrics` returned `{min(clashes)}`, which is taken. Choose another name.")
        return gather_object([metrics])[0]


def question_count(data: Any) -> int:
    """Of the sets that have a length."""
    return sum(
        len(rows) for rows in (data.values() if isinstance(data, Mapping) else [data]) if isinstance(rows, Sized)
    )
