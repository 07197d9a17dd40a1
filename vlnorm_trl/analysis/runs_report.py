"""The words, tables and figures of `vlnorm report` and `vlnorm compare`."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from ..errors import InputError, check_choice
from ..history import eval_samples, evaluations
from . import plots
from .page import Report, Table
from .runs import Run, group_by_method
from .summary import difference, spread, summarize_run

_STATISTICS = ("best_avg", "pass_at_best", "final_avg", "monotonicity", "steps_to_baseline", "seconds_to_baseline")


def runs_report(runs: Sequence[Run], baseline: str | None = None) -> Report:
    scored = [run for run in runs if evaluations(run.history)]
    sizes = {eval_samples(run.history) for run in scored}
    if len(sizes) != 1:
        raise InputError("These runs have Avg@k for different k." if sizes else "No run has an evaluation yet.")
    k = sizes.pop() or 0
    methods = group_by_method(scored)
    baseline = baseline or ("DAPO Norm" if "DAPO Norm" in methods else next(iter(methods)))
    check_choice("--baseline", baseline, methods)
    goal = fmean(evaluations(run.history)[-1][f"eval_avg@{k}"] for run in methods[baseline])

    per_run = {name: [summarize_run(run, k, goal) for run in group] for name, group in methods.items()}
    summaries = {
        name: {
            **{key: spread([run[key] for run in group]) for key in _STATISTICS},
            "difference": None if name == baseline else difference(group, per_run[baseline], len(methods) - 1),
            "runs": group,
        }
        for name, group in per_run.items()
    }
    curves = {
        "score": (f"eval_avg@{k}", f"Avg@{k}"),
        "entropy": ("entropy", "entropy"),
        "response_length": ("completions/mean_length", "response length (tokens)"),
        "gradient_norm": ("grad_norm", "gradient norm"),
    }
    return Report(
        kind="report",
        title="Comparison of runs",
        findings=_findings(summaries, baseline, runs),
        tables=[_methods_table(summaries, k, baseline, goal), _runs_table(per_run, k)],
        figures={
            name: (figure, f"{label[0].upper()}{label[1:]}: the mean over seeds, in a band from lowest to highest.")
            for name, (key, label) in curves.items()
            if (figure := plots.curves(methods, key, label))
        },
        numbers={"k": k, "baseline": baseline, "baseline_final_avg": goal, "methods": summaries},
    )


def _findings(summaries: dict[str, Any], baseline: str, runs: Sequence[Run]) -> list[str]:
    gaps = {name: summary["difference"] for name, summary in summaries.items() if name != baseline}
    findings = [
        f"{name} is {'above' if gap['value'] > 0 else 'below'} {baseline} by {abs(gap['value']):.3f}, beyond noise."
        for name, gap in gaps.items()
        if gap["within_noise"] is False
    ]
    for verdict, sentence in ((True, "Within noise of"), (None, "Too few seeds to tell from")):
        if names := [name for name, gap in gaps.items() if gap["within_noise"] is verdict]:
            findings.append(f"{sentence} {baseline}: {', '.join(names)}.")
    if unfinished := [str(run.path) for run in runs if not run.finished and evaluations(run.history)]:
        findings.append(f"Unfinished, and counted as far as they got: {', '.join(unfinished)}.")
    if unscored := [str(run.path) for run in runs if not evaluations(run.history)]:
        findings.append(f"Left out, with no evaluation yet: {', '.join(unscored)}.")
    return findings


def _shown(value: float | None, margin: float | None = None, form: str = ".3f") -> str:
    if value is None:
        return "–"
    return f"{value:{form}}" + ("" if margin is None else f" ± {margin:{form.lstrip('+')}}")


def _methods_table(summaries: dict[str, Any], k: int, baseline: str, goal: float) -> Table:
    rows = []
    for name, summary in summaries.items():
        gap, steps, count = summary["difference"], summary["steps_to_baseline"], len(summary["runs"])
        seconds = _shown(summary["seconds_to_baseline"]["mean"], form=".0f")
        rows.append(
            [
                name,
                count,
                *(_shown(summary[key]["mean"], summary[key]["sd"]) for key in ("best_avg", "pass_at_best")),
                _shown(summary["monotonicity"]["mean"], form=".2f"),
                f"{steps['mean']:.0f} steps, {seconds} s ({steps['n']}/{count})" if steps["n"] else "never",
                _shown(gap["value"], gap["margin"], "+.3f") if gap else "baseline",
            ]
        )
    header = ("method", "runs", f"best Avg@{k}", f"Pass@{k}", "monotonicity", f"to reach {goal:.3f}", "difference")
    caption = (
        f"Scores are means ± standard deviations over seeds; Pass@{k} is at the best checkpoint. {goal:.3f} is the "
        f"final score of {baseline}; steps and time are means over the runs that reached it. The difference in best "
        f"Avg@{k} has a 95% interval, widened for the number of comparisons."
    )
    return Table("Methods", header, rows, caption)


def _runs_table(per_run: dict[str, list[dict[str, Any]]], k: int) -> Table:
    rows = [
        [
            run["run"],
            name,
            "–" if run["seed"] is None else run["seed"],
            f"{run['last_step']}{'' if run['finished'] else ' (unfinished)'}",
            *(_shown(run[key]) for key in ("best_avg", "final_avg", "monotonicity")),
        ]
        for name, group in per_run.items()
        for run in group
    ]
    return Table("Runs", ("run", "method", "seed", "steps", f"best Avg@{k}", f"last Avg@{k}", "monotonicity"), rows)
