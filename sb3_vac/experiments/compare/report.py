"""Write a comparison's files, among them one HTML page that needs no other."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sb3_vac.experiments.compare.plots import suite_svg_files, svg_files
from sb3_vac.experiments.compare.records import FORMAT_VERSION, without_folders, write_atomically
from sb3_vac.experiments.compare.sheets import Sheet, as_csv, csv_files, runs_table, summary_table
from sb3_vac.experiments.compare.statistics import verdict
from sb3_vac.experiments.compare.suite import Aggregate
from sb3_vac.experiments.compare.summary import (
    CLOCK_NAMES,
    Comparison,
    Entrant,
    passes_untrained,
    untrained_points,
)
from sb3_vac.inputs import pages

SETTINGS_FILE = "comparison.json"
_PLOTS = tuple(
    f"{column}_by_{axis}.svg" for column in ("return", "value_gap") for axis in ("steps", "seconds")
)
_TABLES = ("summary.csv", "runs.csv", "curves.csv", "aggregate.csv")
FILES = (SETTINGS_FILE, "report.html", *_TABLES, *_PLOTS, "scores.svg", "performance_profiles.svg")
_FAR_LONGER = 5  # times the budget
_EACH_ITS_OWN = ("algo", "hyperparams", "seed", "code_fingerprint")


def _versions(entrants: Iterable[Entrant]) -> dict[str, list[str]]:
    """Every version of each package that the finished runs were made with."""
    found: dict[str, set[str]] = {}
    for entrant in entrants:
        for result in entrant.results.values():
            for package, version in result["versions"].items():
                found.setdefault(package, set()).add(version)
    return {package: sorted(versions) for package, versions in found.items()}


def _processors(entrants: Iterable[Entrant]) -> list[str]:
    results = [result for entrant in entrants for result in entrant.results.values()]
    return sorted({result.get("processor", "not recorded") for result in results})


def caveats(comparison: Comparison) -> list[str]:
    """What a reader must know before trusting the table."""
    notes = []
    for entrant in comparison.entrants:
        status = {run.seed: entrant.status(run.seed) for run in entrant.runs}
        remarks = {
            "failed (left out of the returns)": [seed for seed in status if status[seed] == "failed"],
            "not run (left out of the figures)": [seed for seed in status if status[seed] == "not run"],
            "met the threshold untrained, which does not count as reaching it": [
                seed
                for seed, result in entrant.results.items()
                if passes_untrained(result, comparison.threshold)
            ],
            "never had an update, so the return is that of the first weights": [
                seed
                for seed, result in entrant.results.items()
                if untrained_points(result) >= len(result["curve"]["steps"])
            ],
            "came from other code than is installed now": [
                run.seed for run in entrant.runs if entrant.code_of(run) != run.code_fingerprint
            ],
        }
        for remark, seeds in remarks.items():
            if seeds:
                which = f"seed{'s' * (len(seeds) > 1)} {', '.join(map(str, sorted(seeds)))}"
                notes.append(f"{entrant.variant.label}: {which} {remark}.")
        if (meant := entrant.variant.meant_for or 0) >= _FAR_LONGER * comparison.shared.steps:
            notes.append(
                f"{entrant.variant.label}: its settings are meant for {meant:,.0f} steps, a far longer run."
            )
    versions = _versions(comparison.entrants)
    if mixed := [f"{name} {' and '.join(found)}" for name, found in versions.items() if len(found) > 1]:
        notes.append(f"The runs were made with different versions: {'; '.join(mixed)}.")
    if len(processors := _processors(comparison.entrants)) > 1:
        notes.append(f"Times from different processors are mixed: {'; '.join(processors)}.")
    return notes


def _settings(comparison: Comparison) -> dict[str, object]:
    shared = comparison.shared.settings
    return {
        "format_version": FORMAT_VERSION,
        "command": comparison.command,
        **{key: value for key, value in shared.items() if key not in _EACH_ITS_OWN},
        "seeds": [run.seed for run in comparison.entrants[0].runs],
        "threshold": comparison.threshold,
        "clock": comparison.clock,
        "variants": [
            {name: getattr(entrant.variant, name) for name in ("label", "algo", "source", "hyperparams")}
            | {"versions": _versions([entrant])}
            for entrant in comparison.entrants
        ],
    }


def env_verdict(comparison: Comparison) -> str:
    return verdict({each.variant.label: [each.final_returns] for each in comparison.finished}, "final return")


def _variants(comparison: Comparison) -> Sheet:
    rows = [["Variant", "Algorithm", "Hidden layers", "Parameters", "Updates", "Based on", "Hyperparameters"]]
    for entrant in comparison.entrants:
        variant, sizes = entrant.variant, ["not recorded", "–", "–"]
        if model := entrant.results and next(iter(entrant.results.values())).get("model"):
            sizes = [model["layers"] or "none", f"{model['parameters']:,}", f"{model['updates']:,}"]
        rows.append([variant.label, variant.algo, *sizes, variant.source, _pairs(variant.hyperparams)])
    return rows


def _pairs(settings: dict[str, object]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def _table_note(comparison: Comparison) -> str:
    run = comparison.shared
    note = (
        f"Final return: the last policy, acting deterministically, averaged over {run.final_episodes} "
        "episodes; then the interquartile mean over seeds, with its 95% bootstrap interval. "
    )
    if comparison.has_gap:
        note += (
            "Value gap: the share of the optimal value that this policy misses, computed exactly "
            f"at γ = {run.gap_gamma:g}. "
        )
    if comparison.threshold is not None:
        note += (
            "A run reaches the threshold at the first point of its curve "
            f"at or above {comparison.threshold:g}, once its policy has had an update. "
        )
    return note + (
        f"Steps and seconds are medians over seeds. Times are {CLOCK_NAMES[comparison.clock]} of training "
        "on one thread, without evaluation, imports and compilation."
    )


def _section(comparison: Comparison) -> dict[str, Any]:
    """All that the page shows of one env."""
    run, entrants = comparison.shared, comparison.entrants
    settings = json.dumps(_settings(comparison), indent=1) + "\n"
    return {
        "title": run.env + (f" ({_pairs(run.env_kwargs)})" if run.env_kwargs else ""),
        "verdict": env_verdict(comparison),
        "budget": f"{run.steps:,} steps a run. Seeds: "
        "{', '.join(str(each.seed) for each in entrants[0].runs)}.",
        "caveats": caveats(comparison),
        "summary": summary_table(comparison),
        "summary_note": _table_note(comparison),
        "failures": [
            (f"{entrant.variant.label}, seed {seed}: {failure.reason}", failure.traceback or "No traceback.")
            for entrant in entrants
            for seed, failure in sorted(entrant.failures.items())
        ],
        "plots": svg_files(comparison),
        "curves_note": (
            f"A point every {run.eval_freq:,} steps, over {run.eval_episodes} episodes of at most "
            f"{run.eval_max_steps:,} steps. For one seed, every variant plays the same episodes. Lines are "
            "interquartile means and bands are 95% bootstrap intervals. Against time, a point stands at the "
            "median time that the seeds took to get there."
        ),
        "variants": _variants(comparison),
        "runs": runs_table(comparison),
        "files": (files := {SETTINGS_FILE: settings} | csv_files(comparison)),
        "data": {name: without_folders(text) for name, text in files.items()},
    }


def _write(folder: Path, comparisons: list[Comparison], files: dict[str, str], **shown: object) -> Path:
    entrants = [entrant for comparison in comparisons for entrant in comparison.entrants]
    versions = [[package, ", ".join(found)] for package, found in _versions(entrants).items()]
    page = pages.render(
        "compare.html",
        without_folders,
        command=comparisons[0].command,
        versions=[["Package", "Version"], *versions],
        processors="; ".join(_processors(entrants)),
        **shown,
    )
    for name, text in (files | {"report.html": page}).items():
        write_atomically(folder / name, text)
    for name in set(FILES) - {*files, "report.html"}:  # an earlier comparison's must not pass for this one's
        (folder / name).unlink(missing_ok=True)
    return folder / "report.html"


def write_report(comparison: Comparison, folder: Path) -> Path:
    """Write one env's tables, plots and settings, and return the page that shows them all."""
    env = _section(comparison)
    return _write(
        folder, [comparison], env["files"] | env["plots"], title=env["title"], suite=None, envs=[env]
    )


def write_suite_report(aggregate: Aggregate, folder: Path) -> Path:
    """Write the page that opens with the aggregate, and then has a section for each env."""
    comparisons, data = aggregate.comparisons, {"aggregate.csv": as_csv(aggregate.rows())}
    envs, plots = [each.task.env for each in comparisons], suite_svg_files(aggregate.scores)
    settings = {"format_version": FORMAT_VERSION, "command": comparisons[0].command, "envs": envs}
    suite = {
        "verdict": aggregate.verdict(),
        "scores": aggregate.score_table(),
        "improvements": aggregate.improvement_table(),
        "references": aggregate.reference_table(),
        "plots": plots,
        "data": data,
    }
    files = {SETTINGS_FILE: json.dumps(settings, indent=1) + "\n"} | data | plots
    sections = [_section(each) for each in comparisons]
    return _write(folder, comparisons, files, title=", ".join(envs), suite=suite, envs=sections)
