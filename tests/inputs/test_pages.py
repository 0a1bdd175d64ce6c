from xml.etree import ElementTree

import jinja2
import pytest

from sb3_vac.inputs.pages import render

TEXT = "<b a='1' c=\"2\">&amp;"


def test_a_title_stays_text():
    page = ElementTree.fromstring(render("base.html", title=TEXT).removeprefix("<!doctype html>"))
    assert page.find("head/title").text == page.find("body/h1").text == TEXT


def test_a_missing_value_is_an_error_and_no_blank():
    with pytest.raises(jinja2.UndefinedError, match="title"):
        render("base.html")
