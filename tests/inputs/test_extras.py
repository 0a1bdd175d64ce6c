import pytest

from sb3_vac.inputs.checks import import_extra


def test_a_missing_module_names_its_extra():
    with pytest.raises(
        ImportError, match=r'Reading runes needs the offline extra.*pip install ".\[offline\]"'
    ):
        import_extra("no_such_module", "offline", "Reading runes")


def test_an_installed_module_is_returned():
    assert import_extra("json", "offline", "Reading JSON").loads("1") == 1
