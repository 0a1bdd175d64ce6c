import csv
import json
import re
from base64 import b64decode
from xml.etree import ElementTree

import pytest

from sb3_vac.experiments.compare.records import without_folders
from sb3_vac.experiments.compare.report import caveats, write_report
from sb3_vac.experiments.compare.sheets import as_text, summary_table
from tests.experiments.compare.support import make_result, planned

LABEL = r"+<script>alert(1)</script> $\oops$ & γ"


def filled(*flags):
    comparison = planned("--env", "CartPole-v1", "--seeds", "3", "--threshold", "50", *flags)
    comparison.entrants[0].results = {seed: make_result(final=100 * seed) for seed in range(3)}
    return comparison


def read_csv(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_the_files_hold_the_results_and_a_label_stays_text(tmp_path):
    page = write_report(filled("--algos", f"{LABEL}=vac@defaults", "npg@defaults"), tmp_path).read_text(
        encoding="utf-8"
    )
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count("<img") == 2
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert LABEL in ElementTree.parse(tmp_path / "return_by_seconds.svg").getroot().itertext()

    first, second = read_csv(tmp_path / "summary.csv")
    assert (first["variant"], first["final_return"], second["final_return"]) == (f"'{LABEL}", "100", "")
    assert [row["status"] for row in read_csv(tmp_path / "runs.csv")] == ["finished"] * 3 + ["not run"] * 3
    assert [row["return"] for row in read_csv(tmp_path / "curves.csv")] == ["0", "50", "100"] * 3
    settings = json.loads((tmp_path / "comparison.json").read_text())
    assert (settings["seeds"], settings["variants"][0]["versions"]) == ([0, 1, 2], {"torch": ["2.8"]})


def test_the_table_names_the_clock_it_shows():
    wall = dict(zip(*summary_table(filled("--algos", "vac@defaults")), strict=True))
    cpu = dict(zip(*summary_table(filled("--algos", "vac@defaults", "--clock", "cpu")), strict=True))
    assert (wall["Wall-clock seconds to 50"], cpu["CPU seconds to 50"]) == ("7.1", "3.1")


def test_a_narrow_terminal_gets_blocks_in_place_of_columns():
    table = [["Variant", "Seeds", "Return"], ["vac", "5/5", "500"]]
    assert as_text(table, 22) == "Variant  Seeds  Return\nvac        5/5     500"
    assert as_text(table, 21) == "vac\n  Seeds    5/5\n  Return   500"


def test_missing_seeds_and_mixed_versions_are_pointed_out():
    comparison = filled("--algos", "vac@defaults")
    assert caveats(comparison) == []
    comparison.entrants[0].results = {0: make_result(), 1: make_result(torch="2.9")}
    missing, mixed = caveats(comparison)
    assert "seed 2 not run" in missing
    assert "torch 2.8 and 2.9" in mixed


def test_mixed_processors_are_pointed_out():
    comparison = filled("--algos", "vac@defaults")
    comparison.entrants[0].results[1]["processor"] = "Z80"
    assert caveats(comparison) == ["Times from different processors are mixed: Z80; not recorded."]


def test_a_lucky_start_is_pointed_out():
    comparison = filled("--algos", "vac@defaults")
    comparison.entrants[0].results[1] = make_result([60, 0, 0])
    assert "seed 1 met the threshold untrained" in caveats(comparison)[0]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("No such file: '/srv/our lab/data/map.csv'", "No such file: '…/map.csv'"),
        (r'File "C:\Users\our lab\env.py", line 3', 'File "…/env.py", line 3'),
        (r"'C:\\Users\\lab\\map.csv'", "'…/map.csv'"),
        ("dqn@/srv/lab/my.yml --out=/srv/lab/out map:/srv/lab/m", "dqn@…/my.yml --out=…/out map:…/m"),
        *((text, text) for text in ("vac/Circle-v0 2/3/4 logs/a/b ./a/b", "tcp://host:8786/x", "</b></i>")),
    ],
)
def test_folders_are_left_out(text, shown):
    assert without_folders(text) == shown


def test_the_page_names_no_folder_even_in_its_downloads(tmp_path):
    config = tmp_path / "private" / "my.yml"
    config.parent.mkdir()
    config.write_text("default: {gamma: 0.9}")
    comparison = filled("--algos", f"vac@{config}")
    comparison.command += f" --out {tmp_path / 'out'}"
    page = write_report(comparison, tmp_path).read_text(encoding="utf-8")
    embedded = [b64decode(data).decode() for data in re.findall('base64,([^"]*)', page)]
    assert len(embedded) == 6
    assert not any(tmp_path.name in text for text in [page, *embedded])
