"""Write a comparison's files, among them one HTML page that needs no other."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sb3_vac.experiments.compare.plots import svg_files
from sb3_vac.experiments.compare.privacy import without_folders
from sb3_vac.experiments.compare.records import FORMAT_VERSION, write_atomically
from sb3_vac.experiments.compare.sheets import Table, csv_files, runs_table, summary_table
from sb3_vac.experiments.compare.summary import CLOCK_NAMES, Comparison, Entrant, passes_untrained
from sb3_vac.inputs import html
from sb3_vac.inputs.html import Html, tag

SETTINGS_FILE = "comparison.json"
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
            "failed (left out of the figures)": [seed for seed in status if status[seed] == "failed"],
            "not run (left out of the figures)": [seed for seed in status if status[seed] == "not run"],
            "met the threshold untrained, which does not count as reaching it": [
                seed
                for seed, result in entrant.results.items()
                if passes_untrained(result, comparison.threshold)
            ],
            "came from other code than is installed now": [
                run.seed for run in entrant.runs if entrant.code_of(run) != run.code_fingerprint
            ],
        }
        for remark, seeds in remarks.items():
            if seeds:
                which = f"seed{'s' * (len(seeds) > 1)} {', '.join(map(str, sorted(seeds)))}"
                notes.append(f"{entrant.variant.label}: {which} {remark}.")
    versions = _versions(comparison.entrants)
    if mixed := [f"{name} {' and '.join(found)}" for name, found in versions.items() if len(found) > 1]:
        notes.append(f"The runs were made with different versions: {'; '.join(mixed)}.")
    if len(processors := _processors(comparison.entrants)) > 1:
        notes.append(f"Times from different processors are mixed: {'; '.join(processors)}.")
    return notes


def _settings(comparison: Comparison) -> dict[str, Any]:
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


def _text(name: str, text: str, kind: str = "") -> Html:
    return tag(name, without_folders(text), kind=kind)


def _table(table: Table, numbers: bool = False) -> Html:
    header, *rows = ([without_folders(cell) for cell in row] for row in table)
    return html.table(header, rows, numbers)


def _pairs(settings: dict[str, Any]) -> str:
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


def _page(comparison: Comparison, plots: dict[str, str], data: dict[str, str]) -> str:
    run, entrants = comparison.shared, comparison.entrants
    title = run.env + (f" ({_pairs(run.env_kwargs)})" if run.env_kwargs else "")
    seeds = ", ".join(str(each.seed) for each in entrants[0].runs)
    images = [html.picture(svg, name.removesuffix(".svg").replace("_", " ")) for name, svg in plots.items()]
    links = [
        tag("a", name, download=name, href=html.data_url("text/plain", without_folders(text)))
        for name, text in data.items()
    ]
    failures = [
        tag(
            "details",
            _text("summary", f"{entrant.variant.label}, seed {seed}: {failure.reason}"),
            _text("pre", failure.traceback or "No traceback."),
        )
        for entrant in entrants
        for seed, failure in sorted(entrant.failures.items())
    ]
    variants = [
        [e.variant.label, e.variant.algo, e.variant.source, _pairs(e.variant.hyperparams)] for e in entrants
    ]
    versions = [[package, ", ".join(found)] for package, found in _versions(entrants).items()]
    curves_note = (
        f"A point every {run.eval_freq:,} steps, over {run.eval_episodes} episodes of at most "
        f"{run.eval_max_steps:,} steps. For one seed, every variant plays the same episodes. Lines are "
        "interquartile means and bands are 95% bootstrap intervals. Against time, a point stands at the "
        "median time that the seeds took to get there."
    )
    parts = [
        _text("p", f"{run.steps:,} steps a run. Seeds: {seeds}.", "note"),
        *(_text("p", note, "warning") for note in caveats(comparison)),
        _table(summary_table(comparison), numbers=True),
        _text("p", _table_note(comparison), "note"),
        *([tag("h2", "Failures"), *failures] if failures else []),
        tag("h2", "Learning curves"),
        tag("div", *images, kind="plots"),
        _text("p", curves_note, "note"),
        tag("h2", "Every run"),
        _table(runs_table(comparison), numbers=True),
        tag("p", "Download: ", html.join(links, ", ")),
        tag("h2", "Settings"),
        _text("pre", comparison.command),
        _table([["Variant", "Algorithm", "Based on", "Hyperparameters"], *variants]),
        tag("h2", "Versions"),
        _table([["Package", "Version"], *versions]),
        _text("p", f"Processor: {'; '.join(_processors(entrants))}.", "note"),
    ]
    return html.page(without_folders(title), parts, wide=True)


def write_report(comparison: Comparison, folder: Path) -> Path:
    """Write the tables, plots and settings, and return the page that shows them all."""
    plots = svg_files(comparison)
    data = csv_files(comparison) | {SETTINGS_FILE: json.dumps(_settings(comparison), indent=1) + "\n"}
    # Plots of an earlier comparison must not pass for this one's.
    for column in ("return", "value_gap"):
        for axis in ("steps", "seconds"):
            (folder / f"{column}_by_{axis}.svg").unlink(missing_ok=True)
    for name, text in (plots | data | {"report.html": _page(comparison, plots, data)}).items():
        write_atomically(folder / name, text)
    return folder / "report.html"
