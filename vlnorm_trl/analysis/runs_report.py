"""The words, tables and figures of `vlnorm report` and `vlnorm compare`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from ..errors import InputError, check_choice
from ..publishing.curves import curve_of, figure_of
from ..runs.history import eval_samples, evaluations, group_keys, users_keys
from ..runs.run_folder import described
from . import plots
from .page import Report, Table
from .runs import Run, group_by_method, varied_key
from .summary import difference, spread, summarize_run

# Each is tested: a run that collapses can still have had the best score.
MEASURES = {"best_avg": "best", "final_avg": "final", "mean_avg": "mean"}
_STATISTICS = (*MEASURES, "pass_at_best", "monotonicity", "steps_to_baseline", "seconds_to_baseline")

Methods = Mapping[str, Sequence[Run]]


def runs_report(runs: Sequence[Run], baseline: str | None = None) -> Report:
    scored = [run for run in runs if evaluations(run.history)]
    sizes = {eval_samples(run.history) for run in scored}
    if len(sizes) != 1:
        raise InputError("These runs have Avg@k for different k." if sizes else "No run has an evaluation yet.")
    k = sizes.pop() or 0
    methods = group_by_method(scored)
    baselines = _baselines(methods, baseline)
    goals = {name: _goal(methods[name], k) for name in baselines.values()}
    per_run = {
        name: [summarize_run(run, k, goals[baselines[name]]) for run in group] for name, group in methods.items()
    }
    compared_methods = [name for name in methods if name != baselines[name]]
    tests = len(MEASURES) * len(compared_methods)

    summaries: dict[str, Any] = {}
    for name, group in per_run.items():
        its_baseline = baselines[name]
        gaps = {}
        if name != its_baseline:
            gaps = {key: difference(group, per_run[its_baseline], tests, key) for key in MEASURES}
        summaries[name] = {
            **{key: spread([run[key] for run in group]) for key in _STATISTICS},
            "baseline": its_baseline,
            "difference": gaps.get("best_avg"),
            "differences": gaps,
            "runs": group,
        }
    first = next(iter(goals))
    return Report(
        kind="report",
        title="Comparison of runs",
        findings=_findings(summaries, runs),
        tables=[
            _scores_table(summaries, k, tests),
            _course_table(summaries, k, goals),
            _runs_table(per_run, k),
            *_own_scores_table(methods, k),
        ],
        figures=_figures(methods, per_run, k),
        numbers={
            "k": k,
            "baseline": first,
            "baseline_final_avg": summaries[first]["final_avg"]["mean"],
            "methods": summaries,
        },
    )


def _family(name: str) -> str:
    """A method's name without the settings that tell its variants apart."""
    return name.partition(" (")[0]


def _baselines(methods: Methods, chosen: str | None) -> dict[str, str]:
    """What each method is compared with: the baseline under the same settings, or else its first variant."""
    families = list(dict.fromkeys(map(_family, methods)))
    chosen = chosen or ("DAPO Norm" if "DAPO Norm" in families else families[0])
    check_choice("--baseline", chosen, dict.fromkeys([*methods, *families]))
    first = chosen if chosen in methods else next(name for name in methods if _family(name) == chosen)
    baselines = {}
    for name in methods:
        under_same_settings = chosen + name.removeprefix(_family(name))
        baselines[name] = under_same_settings if under_same_settings in methods and len(families) > 1 else first
    return baselines


def _goal(baseline: Sequence[Run], k: int) -> float | None:
    """The baseline's final score, if that is above where it began."""
    scored = [evaluations(run.history) for run in baseline]
    start = fmean(entries[0][f"eval_avg@{k}"] for entries in scored)
    final = fmean(entries[-1][f"eval_avg@{k}"] for entries in scored)
    return final if final > start else None


def _figures(methods: Methods, per_run: Mapping[str, Any], k: int) -> dict[str, tuple[Figure, str]]:
    curves = {
        "score": (f"eval_avg@{k}", f"Avg@{k}"),
        "entropy": ("entropy", "entropy"),
        "response_length": ("completions/mean_length", "response length (tokens)"),
        "gradient_norm": ("grad_norm", "gradient norm"),
    }
    own = dict.fromkeys(key for runs in methods.values() for key in users_keys(evaluations(runs[0].history)[-1]))
    curves |= {f"metric_{number}": (key, key.removeprefix("eval_")) for number, key in enumerate(own, start=1)}
    figures = {}
    for name, (key, label) in curves.items():
        lines = {
            method: [point for run in runs for point in curve_of(run.history, key)] for method, runs in methods.items()
        }
        if lines := {method: curve for method, curve in lines.items() if curve}:
            figure = figure_of({label: lines})
            if key == "grad_norm" and figure.axes[0].dataLim.y0 > 0:  # aggregations differ by a factor
                figure.axes[0].set_yscale("log")
            figures[name] = (figure, f"The {label}: the mean over seeds, in a band from lowest to highest.")
    if (varied := varied_key(methods)) is None:
        return figures
    finals: dict[str, dict[Any, list[float]]] = defaultdict(dict)
    for name, group in methods.items():
        value = group[0].recipe.get(varied, "default")
        position = value if isinstance(value, int | float) else str(value)
        finals[_family(name)][position] = [run["final_avg"] for run in per_run[name]]
    caption = f"Final Avg@{k} against {varied}: a dot for each run, and a line through the means."
    return {"score_by_setting": (plots.score_against(varied, finals, f"final Avg@{k}"), caption), **figures}


def _findings(summaries: dict[str, Any], runs: Sequence[Run]) -> list[str]:
    findings, undecided = [], defaultdict(list)
    for name, summary in summaries.items():
        gaps, baseline = summary["differences"], summary["baseline"]
        for key, gap in gaps.items():
            if gap["within_noise"] is False:
                side = "above" if gap["value"] > 0 else "below"
                size = abs(gap["value"])
                findings.append(
                    f"{name} is {side} {baseline} by {size:.3f}, beyond noise, in its {MEASURES[key]} score."
                )
        verdicts = {gap["within_noise"] for gap in gaps.values()}
        if verdicts and False not in verdicts:
            opening = "Too few seeds to tell from" if None in verdicts else "Within noise of"
            undecided[f"{opening} {baseline}"].append(name)
    findings += [f"{sentence}: {', '.join(names)}." for sentence, names in undecided.items()]
    for name, summary in summaries.items():
        if fallen := [run for run in summary["runs"] if run["fell"]]:
            falls = ", ".join(f"{run['run']} from {run['best_avg']:.3f} to {run['final_avg']:.3f}" for run in fallen)
            findings.append(
                f"{len(fallen)} of {len(summary['runs'])} runs of {name} fell far from their best: {falls}."
            )
    findings += [f"{run.path} was resumed with other settings: {described(c)}." for run in runs for c in run.changes]
    if unfinished := [str(run.path) for run in runs if not run.finished and evaluations(run.history)]:
        findings.append(f"Unfinished, and counted as far as they got: {', '.join(unfinished)}.")
    if unscored := [str(run.path) for run in runs if not evaluations(run.history)]:
        findings.append(f"Left out, with no evaluation yet: {', '.join(unscored)}.")
    return findings


def _shown(value: float | None, margin: float | None = None, form: str = ".3f") -> str:
    if value is None:
        return "–"
    return f"{value:{form}}" + ("" if margin is None else f" ± {margin:{form.lstrip('+')}}")


def _scores_table(summaries: dict[str, Any], k: int, tests: int) -> Table:
    rows = []
    for name, summary in summaries.items():
        gaps = [_shown(gap["value"], gap["margin"], "+.3f") for gap in summary["differences"].values()]
        scores = [_shown(summary[key]["mean"], summary[key]["sd"]) for key in MEASURES]
        rows.append([name, len(summary["runs"]), *scores, *(gaps or ["baseline"] * len(MEASURES))])
    words = MEASURES.values()
    header = ("method", "runs", *(f"{word} Avg@{k}" for word in words), *(f"difference, {word}" for word in words))
    caption = (
        "Scores are means ± standard deviations over seeds; the mean score is over a run's evaluations. Differences "
        f"from the baseline have 95% intervals, widened so that all {tests} hold together."
    )
    return Table("Methods", header, rows, caption)


def _course_table(summaries: dict[str, Any], k: int, goals: Mapping[str, float | None]) -> Table:
    has_goal = any(goal is not None for goal in goals.values())
    rows = []
    for name, summary in summaries.items():
        runs, steps, goal = summary["runs"], summary["steps_to_baseline"], goals[summary["baseline"]]
        runs_with_a_goal = sum(run["had_goal"] for run in runs)
        if not runs_with_a_goal:
            reach = "–"
        elif not steps["n"]:
            reach = f"{goal:.3f}: never"
        else:
            seconds = _shown(summary["seconds_to_baseline"]["mean"], form=".0f")
            reach = f"{goal:.3f}: {steps['mean']:.0f} steps, {seconds} s ({steps['n']}/{runs_with_a_goal})"
        rows.append(
            [
                name,
                _shown(summary["pass_at_best"]["mean"], summary["pass_at_best"]["sd"]),
                _shown(summary["monotonicity"]["mean"], form=".2f"),
                f"{sum(run['fell'] for run in runs)} of {len(runs)}",
                *[reach] * has_goal,
            ]
        )
    header = ("method", f"Pass@{k} at the best", "monotonicity", "runs that fell", *["to reach"] * has_goal)
    caption = "The score to reach is the baseline's final one; steps and time are means over the runs that reached it."
    return Table("The course of training", header, rows, caption * has_goal)


def _own_scores_table(methods: Methods, k: int) -> list[Table]:
    """The last values from `compute_metrics` and `eval_group_by`, if any run has some."""
    last = {name: [evaluations(run.history)[-1] for run in runs] for name, runs in methods.items()}
    labels: dict[str, str] = {}
    for entry in (entry for entries in last.values() for entry in entries):
        labels |= {key: key.removeprefix("eval_") for key in users_keys(entry)}
        labels |= {key: f"Avg@{k} of {name}" for name, key in group_keys(entry).items()}
    rows = []
    for key, label in labels.items():
        spreads = (
            spread([value for entry in entries for _, value in curve_of([entry], key)]) for entries in last.values()
        )
        rows.append([label, *(_shown(values["mean"], values["sd"]) for values in spreads)])
    return [Table("Your metrics and groups, at the end", ("score", *methods), rows)] if rows else []


def _steps_with_remarks(run: Mapping[str, Any]) -> str:
    remarks = {"(unfinished)": not run["finished"], "(settings changed)": run["changes"], "(fell)": run["fell"]}
    return " ".join([str(run["last_step"]), *(remark for remark, applies in remarks.items() if applies)])


def _runs_table(per_run: dict[str, list[dict[str, Any]]], k: int) -> Table:
    rows = [
        [
            run["run"],
            name,
            "–" if run["seed"] is None else run["seed"],
            _steps_with_remarks(run),
            *(_shown(run[key]) for key in ("best_avg", "final_avg", "monotonicity")),
        ]
        for name, group in per_run.items()
        for run in group
    ]
    return Table("Runs", ("run", "method", "seed", "steps", f"best Avg@{k}", f"last Avg@{k}", "monotonicity"), rows)
