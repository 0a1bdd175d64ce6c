"""Let the site use the pages as they stand in the repository, where links also lead out of docs/."""

import logging
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
# The pages outside docs/, by their place in the site.
OUTSIDE = {
    "index.md": "README.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    **{f"results/{name}.md": f"results/{name}.md" for name in ("README", "tables", "finite")},
}
_LINK = re.compile(r'(?:(?<=\]\()|(?<=<img src="))(?![a-z]+:|#)([^)#"\s]+)')
_SHOWN_AS_THEY_ARE = (".png", ".svg", ".html")


def on_files(files: Files, config: Any) -> Files:
    pages = {file.src_uri: f"docs/{file.src_uri}" for file in files.documentation_pages()} | OUTSIDE
    places = {source: place for place, source in pages.items()}

    def add(place: str, content: str | bytes) -> None:
        if old := files.get_file_from_path(place):
            files.remove(old)
        files.append(File.generated(config, place, content=content))

    def place_of(target: str) -> str:
        """Where the site has a file of the repository. One that it lacks is added."""
        path = ROOT / target
        if target in places or target.startswith("docs/"):
            return places.get(target, target.removeprefix("docs/"))
        if not path.exists():
            logging.getLogger("mkdocs.hooks").warning(f"A link leads to {target}, which does not exist.")
        elif path.suffix in _SHOWN_AS_THEY_ARE:
            add(target, path.read_bytes())
        else:  # as text, which a browser shows instead of downloading it
            listing = "\n".join(sorted(member.name for member in path.iterdir())) if path.is_dir() else None
            target = f"source/{target.lstrip('.')}.txt"
            add(target, listing or path.read_text(encoding="utf-8").encode("utf-8-sig"))
        return target

    for place, source in pages.items():

        def relink(link: re.Match[str], place: str = place, source: str = source) -> str:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
            return posixpath.relpath(place_of(target), posixpath.dirname(place) or ".")

        # Every second piece is code.
        pieces = re.split(r"(```.*?```)", (ROOT / source).read_text(encoding="utf-8"), flags=re.DOTALL)
        add(place, "".join(piece if i % 2 else _LINK.sub(relink, piece) for i, piece in enumerate(pieces)))
    return files
