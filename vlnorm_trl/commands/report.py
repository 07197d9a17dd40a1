"""`vlnorm report`"""

from argparse import Namespace
from pathlib import Path

from ..analysis.page import check_folder, publish
from ..analysis.runs import find_runs
from ..analysis.runs_report import runs_report


def run(options: Namespace) -> None:
    folder = Path(options.output_dir)
    check_folder(folder, "report")
    publish(runs_report(find_runs([Path(path) for path in options.runs]), options.baseline), folder)
