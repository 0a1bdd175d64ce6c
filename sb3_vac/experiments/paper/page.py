"""The page that sets each claim beside what was measured."""

from collections.abc import Mapping
from typing import Any

from sb3_vac.inputs import pages

PAPER_RUNS = 100


def verdict(claim: Mapping[str, Any]) -> str:
    return "holds" if claim["holds"] else "does not hold"


def statement(claim: Mapping[str, Any]) -> str:
    return claim["statement"] + ("" if claim["in_paper"] else " (Not in the paper.)")


def render(records: Mapping[str, Mapping[str, Any]]) -> str:
    """The page for the figures of `results.json`."""
    claims = [
        (number, claim)
        for number, record in records.items()
        for claim in record["claims"]
        if claim["in_paper"]
    ]
    return pages.render(
        "paper.html",
        title="Variational Actor-Critic Algorithms, reproduced",
        records=records,
        claims=len(claims),
        failed=[(number, claim) for number, claim in claims if not claim["holds"]],
        paper_runs=PAPER_RUNS,
        statement=statement,
        verdict=verdict,
    )
