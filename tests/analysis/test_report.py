import itertools
import json
import re

import pytest
import yaml
from scipy import stats

from vlnorm_trl.analysis.summary import difference
from vlnorm_trl.commands import compare
from vlnorm_trl.errors import RunError
from vlnorm_trl.recipe.settings import load_recipe


def write_run(folder, scores, finished=True, **recipe):
    folder.mkdir(parents=True)
    history = [
        {"step": 10 * n, "eval_avg@8": score, "eval_pass@8": 1 - n / 10, "train_seconds": 7.0 * n, "entropy": 0.5}
        for n, score in enumerate(scores)
    ]
    (folder / "metrics.jsonl").write_text("".join(json.dumps(e) + "\n" for e in history) + '{"cut' * (not finished))
    if recipe:
        (folder / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    if finished:
        (folder / "trainer_state.json").write_text(json.dumps({"log_history": history}))


def test_tables_from_finished_and_unfinished_runs(vlnorm, tmp_path):
    for seed, shift in enumerate((0.0, 0.01, -0.01)):
        write_run(tmp_path / f"runs/d{seed}", [0.1, 0.3, 0.4, 0.5 + shift], aggregation="dapo", seed=seed)
        write_run(tmp_path / f"runs/g{seed}", [0.1, 0.3, 0.4, 0.51 - shift], aggregation="grpo", seed=seed)
        write_run(
            tmp_path / f"runs/v{seed}", [0.1, 0.6, 0.8 + 2 * shift, 0.7], seed > 0, aggregation="vl_norm", seed=seed
        )
    code, out, _ = vlnorm("report", "runs")
    ours = json.loads((tmp_path / "report/report.json").read_text())["methods"]["VL Norm α=1"]
    assert code == 0
    assert ours["best_avg"] == pytest.approx({"mean": 0.8, "sd": 0.02, "n": 3})
    assert [ours[key]["mean"] for key in ("pass_at_best", "steps_to_baseline", "seconds_to_baseline")] == pytest.approx(
        [0.8, 10, 7]
    )
    assert ours["runs"][0]["monotonicity"] == pytest.approx(stats.pearsonr(range(4), [0.1, 0.6, 0.8, 0.7]).statistic)
    assert "VL Norm α=1 is above DAPO Norm by 0.300, beyond noise" in out
    assert "Within noise of DAPO Norm: GRPO Norm" in out
    assert "Unfinished, and counted as far as they got: runs/v0" in out


def test_runs_with_other_settings_are_not_pooled_as_seeds(vlnorm, tmp_path):
    write_run(tmp_path / "a", [0.1, 0.2], aggregation="dapo", seed=0, learning_rate=0.1)
    write_run(tmp_path / "b", [0.1, 0.9], aggregation="dapo", seed=1, learning_rate=0.2)
    assert (
        "Too few seeds to tell from DAPO Norm (learning_rate=0.1): DAPO Norm (learning_rate=0.2)"
        in vlnorm("report", "a", "b")[1]
    )


def test_page_is_self_contained_and_names_stay_text(vlnorm, tmp_path):
    name = r"_<script>alert(1)<i> $\bad{$ [bold]"
    write_run(tmp_path / name, [0.2, 0.2, 0.2])
    code, out, _ = vlnorm("report", name)
    page = (tmp_path / "report/report.html").read_text()
    assert (code, name in out) == (0, True)
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}


@pytest.mark.parametrize("paired", [True, False])
def test_intervals_are_students(paired):
    ours, theirs = [0.5, 0.7, 0.65], [0.45, 0.6, 0.62]
    sides = (
        [{"seed": n + offset, "best_avg": v} for n, v in enumerate(s)]
        for s, offset in ((ours, 0), (theirs, 1 - paired))
    )
    interval = (
        stats.ttest_rel(ours, theirs) if paired else stats.ttest_ind(ours, theirs, equal_var=False)
    ).confidence_interval()
    assert difference(*sides)["margin"] == pytest.approx((interval.high - interval.low) / 2)


def test_paired_interval_against_a_table_of_students_t():
    """The gaps 0.1, 0.2 and 0.3 have a standard deviation of 0.1, and t is 4.303 at two degrees of freedom."""
    ours = [{"seed": seed, "best_avg": score} for seed, score in ((2, 0.9), (0, 0.2), (1, 0.6))]
    theirs = [{"seed": seed, "best_avg": score} for seed, score in ((0, 0.1), (1, 0.4), (2, 0.6))]
    assert difference(ours, theirs)["margin"] == pytest.approx(4.303 * 0.1 / 3**0.5, rel=1e-3)


def test_folder_without_runs(vlnorm):
    assert "is no run and holds none" in vlnorm("report", ".")[2]


@pytest.mark.slow
def test_compare_trains_each_method_and_picks_up_where_it_stopped(vlnorm, small_run, tmp_path):
    command = ["compare", *small_run, "--output_dir", "c", "--seeds", 1, "--alphas", 0.5, "--loss_type", "dapo"]
    assert vlnorm(*command, "--methods", "dr_grpo")[0] == 0
    done = tmp_path / "c/dr_grpo-seed42/model.safetensors"
    written = done.stat().st_mtime_ns
    code, out, _ = vlnorm(*command, "--methods", "dr_grpo", "vl_norm")
    assert (code, done.stat().st_mtime_ns) == (0, written)
    assert list(json.loads((tmp_path / "c/report.json").read_text())["methods"]) == ["Dr. GRPO", "VL Norm α=0.5"]
    assert "VL Norm α=0.5" in out
    assert "another `max_steps`" in vlnorm(*command, "--max_steps", 3)[2]


@pytest.mark.slow
def test_compare_stops_at_a_failed_run_with_its_cause(vlnorm, small_run):
    code, _, error = vlnorm("compare", *small_run, "--output_dir", "c", "--dataset_name", "absent.csv")
    assert (code, "absent.csv does not exist" in error) == (1, True)


def test_a_collapse_is_not_missed(vlnorm, tmp_path):
    for seed, shift in enumerate((0.0, 0.01, -0.01, 0.02)):
        write_run(tmp_path / f"runs/d{seed}", [0.27, 0.45 + shift, 0.3, 0.23 + shift], aggregation="dapo", seed=seed)
        write_run(tmp_path / f"runs/v{seed}", [0.27, 0.4, 0.46 - shift, 0.43], aggregation="vl_norm", seed=seed)
    out = vlnorm("report", "runs")[1]
    gaps = json.loads((tmp_path / "report/report.json").read_text())["methods"]["VL Norm α=1"]["differences"]
    assert [gaps[key]["within_noise"] for key in ("best_avg", "final_avg", "mean_avg")] == [True, False, False]
    interval = stats.ttest_1samp([0.2, 0.19, 0.21, 0.18], 0).confidence_interval(1 - 0.05 / 3)
    assert gaps["final_avg"]["margin"] == pytest.approx((interval.high - interval.low) / 2)
    assert "above DAPO Norm by 0.195, beyond noise, in its final score" in out
    assert ("4 of 4 runs of DAPO Norm fell" in out, "runs of VL Norm α=1 fell" in out, "Within noise" in out) == (
        True,
        False,
        False,
    )
    assert "to reach" not in out + (tmp_path / "report/report.html").read_text()


def test_methods_are_compared_at_equal_settings(vlnorm, tmp_path):
    for seed, rate, aggregation in itertools.product(range(2), (0.1, 0.2), ("dapo", "grpo")):
        scores = [0.1, rate + 0.3 * (aggregation == "grpo")]
        write_run(
            tmp_path / f"runs/{aggregation}{rate}-{seed}",
            scores,
            aggregation=aggregation,
            seed=seed,
            learning_rate=rate,
        )
    vlnorm("report", "runs")
    methods = json.loads((tmp_path / "report/report.json").read_text())["methods"]
    assert [
        methods[f"GRPO Norm (learning_rate={rate})"]["difference"]["value"] for rate in (0.1, 0.2)
    ] == pytest.approx([0.3] * 2)
    assert "Final Avg@8 against learning_rate" in (tmp_path / "report/report.html").read_text()


@pytest.mark.slow
def test_compare_varies_a_key(vlnorm, small_run, tmp_path):
    command = ["compare", *small_run, "--output_dir", "c", "--seeds", 1, "--methods", "vl_norm", "--vary"]
    for bad, cause in (
        (["seed", 1], "none of"),
        (["learning_rat", 1], "`learning_rate`"),
        (["beta", 0, "0.0"], "twice"),
    ):
        assert cause in vlnorm(*command, *bad)[2]
    assert vlnorm(*command, "learning_rate", "1e-4", "1e-3")[0] == 0
    assert sorted(yaml.safe_load(path.read_text())["learning_rate"] for path in tmp_path.glob("c/*/recipe.yaml")) == [
        1e-4,
        1e-3,
    ]
    assert (tmp_path / "c/score_by_setting.png").exists()


def planned_runs(vlnorm, monkeypatch, *arguments):
    """The settings that `compare` would train each run with."""
    planned = {}

    def load_instead_of_training(commands, jobs):
        for folder, command in commands.items():
            config, *overrides = command[command.index("--config") + 1 :]
            planned[folder.name] = load_recipe(config, overrides).training
        raise RunError("nothing was trained")

    monkeypatch.setattr(compare, "_train_all", load_instead_of_training)
    assert "nothing was trained" in vlnorm("compare", *arguments, "--output_dir", "c", "--seeds", 1)[2]
    return planned


def test_compare_defaults_to_the_papers_five_methods(vlnorm, small_run, monkeypatch):
    names = ["grpo_norm", "dapo_norm", "dr_grpo_norm", "dr_grpo", "vl_norm-alpha1"]
    assert list(planned_runs(vlnorm, monkeypatch, *small_run)) == [f"{name}-seed42" for name in names]


def test_keys_for_other_methods_do_not_reach_the_group_methods(vlnorm, small_run, monkeypatch):
    for_vl_norm = ["--vl_alpha", 0.5, "--vl_max_length", 99, "--aggregation_scope", "batch"]
    methods = ["--methods", "prompt_mean", "balanced", "vl_norm", "--vary", "vl_min_length", 2, 4]
    planned = planned_runs(vlnorm, monkeypatch, *small_run, *for_vl_norm, *methods)
    assert {
        name: (args.aggregation, args.aggregation_scope, args.vl_alpha, args.vl_max_length, args.vl_min_length)
        for name, args in planned.items()
    } == {
        "prompt_mean-seed42": ("prompt_mean", "group", 1, None, 1),
        "balanced-seed42": ("balanced", "group", 1, None, 1),
        "vl_norm-alpha0.5-vl_min_length2-seed42": ("vl_norm", "batch", 0.5, 99, 2),
        "vl_norm-alpha0.5-vl_min_length4-seed42": ("vl_norm", "batch", 0.5, 99, 4),
    }


def test_the_group_methods_have_names_in_a_report(vlnorm, tmp_path):
    for aggregation in ("dapo", "prompt_mean", "balanced"):
        write_run(tmp_path / "runs" / aggregation, [0.1, 0.2], aggregation=aggregation, seed=0)
    assert "Too few seeds to tell from DAPO Norm: Balanced, Prompt mean." in vlnorm("report", "runs")[1]
