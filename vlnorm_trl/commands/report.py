"""`vlnorm report`"""

from argparse import Namespace
from pathlib import Path

from ..analysis.evaluations import is_evaluation, read_evaluation
from ..analysis.evaluations_report import evaluations_report
from ..analysis.page import check_folder, publish
from ..analysis.runs import find_runs, is_run
from ..analysis.runs_report import runs_report
from ..errors import InputError

_USAGE = "`vlnorm report BEFORE AFTER`"


def run(options: Namespace) -> None:
    folder, paths = Path(options.output_dir), [Path(path) for path in options.runs]
    if evaluations := _evaluations_among(paths, options.baseline):
        check_folder(folder, "evaluations")
        before, *later = map(read_evaluation, evaluations)
        publish(evaluations_report(before, later), folder)
    else:
        check_folder(folder, "report")
        publish(runs_report(find_runs(paths), options.baseline), folder)


def _evaluations_among(paths: list[Path], baseline: str | None) -> list[Path]:
    """The one to compare with comes first. Empty if the paths are runs."""
    if all(is_run(path) or any(map(is_run, path.glob("*"))) for path in paths):
        return []
    if not any(map(is_evaluation, paths)):
        if inside := [str(child) for path in paths for child in sorted(path.glob("*")) if is_evaluation(child)]:
            raise InputError(f"Name the evaluations in their order, as in {_USAGE}. There are {', '.join(inside)}.")
        return []
    for path in paths:
        if not is_evaluation(path):
            advice = f" To score that run, use `vlnorm eval --model {path}`." if is_run(path) else ""
            fault = "is no output of `vlnorm eval`" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}, so it cannot be compared with an evaluation.{advice}")
    if baseline:
        if not is_evaluation(Path(baseline)):
            raise InputError(f"`--baseline` must be a folder that `vlnorm eval` wrote, and {baseline} is none.")
        paths = [Path(baseline), *(path for path in paths if path.resolve() != Path(baseline).resolve())]
    if len(paths) < 2:
        raise InputError(f"{paths[0]} is one evaluation, and a comparison takes two, as in {_USAGE}.")
    return paths
