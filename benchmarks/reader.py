"""Time and memory of the data reader at 50,000 and 500,000 rows: `python benchmarks/reader.py`."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil
from datasets import Dataset, disable_progress_bars

from vlnorm_trl.data.reader import read
from vlnorm_trl.data.sources import Source
from vlnorm_trl.data.tasks import TASKS
from vlnorm_trl.runs.console import print_table

FORMATS = {"jsonl": Dataset.to_json, "csv": Dataset.to_csv, "parquet": Dataset.to_parquet}


def write(path: Path, rows: int) -> None:
    disable_progress_bars()
    problems = [f"What is {row} + {row}? " + "Show each step of your work. " * 6 for row in range(rows)]
    data = Dataset.from_dict({"problem": problems, "answer": [str(2 * row) for row in range(rows)]})
    FORMATS[path.suffix[1:]](data, path)


def seconds_and_megabytes(path: Path) -> tuple[float, float]:
    before, started = psutil.Process().memory_info().rss, time.perf_counter()
    read(Source(str(path)), TASKS["math"])
    return time.perf_counter() - started, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / 1e6


def main() -> None:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        for suffix in FORMATS:
            figures = []
            for rows in (50_000, 500_000):
                path = Path(folder, f"{rows}.{suffix}")
                # Each in its own process, so that the peak is the reader's.
                with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as child:
                    child.submit(write, path, rows).result()
                with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as child:
                    figures.append(child.submit(seconds_and_megabytes, path).result())
            ratios = (f"{large / small:.1f}" for small, large in zip(*figures, strict=True))
            table.append([suffix, *(f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in figures), *ratios])
    print_table(("format", "50,000 rows", "500,000 rows", "time ×", "memory ×"), table)


if __name__ == "__main__":
    main()
