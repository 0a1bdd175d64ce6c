"""The page that sets each claim beside what was measured."""

from collections.abc import Mapping
from typing import Any

from sb3_vac.inputs import html
from sb3_vac.inputs.html import Html, tag

PAPER_RUNS = 100

_INTRODUCTION = """\
<p>The figures of <a href="https://arxiv.org/abs/2108.01215">Zhu and Ying (2021)</a>, redrawn by
<code>sb3-vac reproduce</code>. The paper leaves γ, the initial tables and several other settings open, and
the verdicts are for the values chosen here. <a href="results.json">results.json</a> lists them.</p>
<p>Faint lines are runs and bold lines their mean. The <b>policy error</b> is the L1 distance from the optimal
policy without entropy, averaged over states. A run <b>ends optimal</b> if its last policy makes the optimal
action the likeliest in every state. The <b>value gap</b> is the share of the mean optimal value that the
policy loses.</p>
"""


def verdict(claim: Mapping[str, Any]) -> str:
    return "holds" if claim["holds"] else "does not hold"


def statement(claim: Mapping[str, Any]) -> str:
    return claim["statement"] + ("" if claim["in_paper"] else " (Not in the paper.)")


def render(records: Mapping[str, Mapping[str, Any]]) -> str:
    """The page for the figures of `results.json`."""
    claims = [
        (int(number), claim)
        for number, record in records.items()
        for claim in record["claims"]
        if claim["in_paper"]
    ]
    failed = [
        html.join([tag("a", f"Figure {number}", href=f"#figure{number}"), ": ", claim["statement"]])
        for number, claim in claims
        if not claim["holds"]
    ]
    parts = [Html(_INTRODUCTION)]
    if claims:
        held = len(claims) - len(failed)
        parts.append(tag("p", tag("b", f"Of the paper's {len(claims)} claims below, {held} hold.")))
    if failed:
        parts += [tag("p", "These do not:"), html.bullets(failed)]
    for number, record in records.items():
        parts += _section(int(number), record)
    return html.page("Variational Actor-Critic Algorithms, reproduced", parts)


def _section(number: int, record: Mapping[str, Any]) -> list[Html]:
    runs, seed, name = record["runs"], record["seed"], f"figure{number}"
    rows = [
        (statement(c), c["test"], c["measured"], tag("b", verdict(c), kind="good" if c["holds"] else "bad"))
        for c in record["claims"]
    ]
    warning = tag("b", f" The paper has {PAPER_RUNS}; with fewer, a verdict can differ.")
    caption = f"{record['caption']} Runs a curve: {runs} (seeds {seed} to {seed + runs - 1})."
    source = f"Data from sb3-vac {record['sb3_vac_version']}, with γ={record['settings']['gamma']:g}: "
    files = tag("a", "summary (CSV)", href=f"{name}.csv"), tag("a", "every run (NPZ)", href=f"{name}.npz")
    return [
        tag("h2", f"Figure {number}. {record['title']}", id=name),
        tag("p", caption, warning if runs < PAPER_RUNS else ""),
        tag("img", src=f"{name}.png", alt=record["title"]),
        html.table(["Claim", "Test", "Measured", "Verdict"], rows),
        tag("p", source, html.join(files, ", "), "."),
    ]
