"""The page that sets each claim beside what was measured."""

from collections.abc import Mapping
from html import escape
from typing import Any

PAPER_RUNS = 100

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Variational Actor-Critic Algorithms, reproduced</title>
<style>
body { font: 16px/1.45 system-ui, sans-serif; max-width: 1050px; margin: 2em auto; padding: 0 1em; }
img { max-width: 100%; }
table { border-collapse: collapse; width: 100%; margin: 1em 0; }
th, td { border-bottom: 1px solid #ccc; padding: .4em .6em; text-align: left; vertical-align: top; }
.holds, .fails { font-weight: bold; white-space: nowrap; }
.holds { color: #00694d; }
.fails { color: #b03000; }
</style>
<h1>Variational Actor-Critic Algorithms, reproduced</h1>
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
    failed = [
        f'<li><a href="#figure{int(number)}">Figure {int(number)}</a>: {escape(claim["statement"])}</li>'
        for number, record in records.items()
        for claim in record["claims"]
        if claim["in_paper"] and not claim["holds"]
    ]
    total = sum(claim["in_paper"] for record in records.values() for claim in record["claims"])
    parts = [_HEAD]
    if total:
        parts.append(f"<p><b>Of the paper's {total} claims below, {total - len(failed)} hold.</b></p>")
    if failed:
        parts += ["<p>These do not:</p>", "<ul>", *failed, "</ul>"]
    parts += [_section(int(number), record) for number, record in records.items()]
    return "\n".join(parts) + "\n</html>\n"


def _section(number: int, record: Mapping[str, Any]) -> str:
    runs, seed, title = record["runs"], record["seed"], escape(record["title"])
    rows = "\n".join(
        "<tr>"
        + "".join(f"<td>{escape(cell)}</td>" for cell in (statement(claim), claim["test"], claim["measured"]))
        + f'<td class="{"holds" if claim["holds"] else "fails"}">{verdict(claim)}</td></tr>'
        for claim in record["claims"]
    )
    warning = f" <b>The paper has {PAPER_RUNS}; with fewer, a verdict can differ.</b>" * (runs < PAPER_RUNS)
    return f"""<h2 id="figure{number}">Figure {number}. {title}</h2>
<p>{escape(record["caption"])} Runs a curve: {runs} (seeds {seed} to {seed + runs - 1}).{warning}</p>
<img src="figure{number}.png" alt="{title}">
<table>
<tr><th>Claim</th><th>Test</th><th>Measured</th><th>Verdict</th></tr>
{rows}
</table>
<p>Data from sb3-vac {escape(record["sb3_vac_version"])}, with γ={record["settings"]["gamma"]:g}:
<a href="figure{number}.csv">summary (CSV)</a>, <a href="figure{number}.npz">every run (NPZ)</a>.</p>"""
