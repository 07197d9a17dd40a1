import re
import runpy
from pathlib import Path
from statistics import fmean

ROOT = Path(__file__).parents[1]


def test_the_study_scores_in_the_text_are_those_in_the_picture():
    experiments = runpy.run_path(ROOT / "scripts/draw_readme_pictures.py")["final_scores"]()
    left, middle, _ = experiments.values()
    drawn = [(f"{fmean(panel['vl_norm']):.3f}", f"{fmean(panel['dapo']):.3f}") for panel in (left, middle)]
    assert re.findall(r"(0\.\d{3})\s+against\s+(0\.\d{3})", (ROOT / "README.md").read_text("utf-8")) == drawn
