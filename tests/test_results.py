import shutil
import sys

import pytest

from benchmarks import pages
from benchmarks import update_results as update


@pytest.mark.parametrize("name", ["cartpole", "grid"])
def test_the_published_summary_follows_from_the_stored_runs(name, tmp_path, monkeypatch):
    pytest.importorskip("rl_zoo3")
    monkeypatch.chdir(update.ROOT)
    monkeypatch.setattr(sys, "path", list(sys.path))
    stored = update.ROOT / "results" / name
    copy = shutil.copytree(stored, tmp_path / "results" / name)
    (copy / "summary.csv").unlink()
    comparison = update.update(name, [], ["--report-only"], tmp_path / "work", copy.parent)
    assert all(len(entrant.results) == 5 for entrant in comparison.entrants)
    for file, first in (("summary.csv", 0), ("runs.jsonl", 1)):
        new, old = ((folder / file).read_text(encoding="utf-8").splitlines() for folder in (copy, stored))
        assert new[first:] == old[first:]


def test_the_published_tables_follow_from_the_stored_runs():
    shown = [path.read_text(encoding="utf-8") for path in pages.PAGES]
    known = pages.tables()
    assert [pages.filled(page, known) for page in shown] == shown
    assert all(table in "".join(shown) for table in known.values())
