"""Render the reports from `sb3_vac/templates`. Every value is escaped, so a user's text stays text."""

from base64 import b64encode
from collections.abc import Callable
from pathlib import Path

import jinja2


def _data_url(text: str, media_type: str) -> str:
    return f"data:{media_type};base64,{b64encode(text.encode()).decode()}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("sb3_vac"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["data_url"] = _data_url


def render(template: str, clean: Callable[[str], str] = str, **values: object) -> str:
    """Fill in a template.

    :param template: its file name, such as `"paper.html"`
    :param clean: applied to each text that the page shows, before it is escaped
    :param values: the names that the template uses; one that is missing is an error
    :return: a whole HTML document
    """

    def finalize(value: object) -> object:
        return clean(value) if type(value) is str and not value.startswith("data:") else value

    return _TEMPLATES.overlay(finalize=finalize, cache_size=0).get_template(template).render(values)


def is_report(path: Path) -> bool:
    """Whether this package wrote the page."""
    with path.open("rb") as file:
        start = file.read(2000)
    return b'content="sb3-vac"' in start or b"font: 15px/1.5 system-ui" in start  # the latter before 0.3.0
