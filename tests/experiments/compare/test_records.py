import json
from dataclasses import fields

import pytest

from sb3_vac.experiments.compare.records import CompareError, Run, load_result, save_result
from tests.experiments.compare.support import make_result, make_run


def test_the_digest_never_changes():
    # Existing result folders are found by it.
    assert make_run().digest == "2a37255fd8d3862f"


@pytest.mark.parametrize("name", [field.name for field in fields(Run)])
def test_a_run_with_any_other_setting_is_not_found(tmp_path, name):
    save_result(tmp_path, make_run(), make_result())
    assert load_result(tmp_path, make_run())["final_returns"] == [99, 101]
    assert load_result(tmp_path, make_run(**{name: "other"})) is None


def test_a_renamed_file_does_not_pass_for_another_run(tmp_path):
    save_result(tmp_path, make_run(), make_result())
    make_run().path(tmp_path).rename(make_run(seed=1).path(tmp_path))
    assert load_result(tmp_path, make_run(seed=1)) is None


@pytest.mark.parametrize(
    "content",
    [
        "",
        '{"format_version": 1, "sett',
        "[]",
        json.dumps({"format_version": 1, "settings": make_run().settings}),
    ],
)
def test_a_damaged_file_counts_as_not_done(tmp_path, content):
    save_result(tmp_path, make_run(), make_result())
    make_run().path(tmp_path).write_text(content)
    assert load_result(tmp_path, make_run()) is None


def test_a_newer_format_is_refused(tmp_path):
    save_result(tmp_path, make_run(), make_result() | {"format_version": 3})
    with pytest.raises(CompareError, match="Upgrade sb3-vac"):
        load_result(tmp_path, make_run())
