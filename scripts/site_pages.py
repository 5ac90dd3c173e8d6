"""Hooks for MkDocs: the README as the first page, and an API reference from the docstrings."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import pbcfmi

README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: Any) -> Files:
    first = re.sub(r"\]\((?!http|#)", "](../", README.read_text(encoding="utf-8"))
    entries = "".join(f"::: pbcfmi.{name}\n\n" for name in pbcfmi.__all__)
    pages = {"index.md": first.replace("../docs/", ""), "api.md": f"# API reference\n\n{entries}"}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The site has no source files, so a link to one becomes its path."""

    def as_a_path(link: re.Match[str]) -> str:
        return f"`{link[2]}`" if link[1] == link[2] else f"{link[1]} (`{link[2]}`)"

    return re.sub(r"\[([^\]]+)\]\(\.\./([^)]*)\)", as_a_path, markdown)
