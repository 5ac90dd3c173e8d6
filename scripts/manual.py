#!/usr/bin/env python3
"""Build the manual's site from the README, the pages in docs and the public docstrings.

It needs the extra `docs`, and fails if a link is broken.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pbcfmi

ROOT = Path(__file__).parents[1]


def gather(pages: Path) -> None:
    """Copy the pages, and add the first page and the API reference to them."""
    shutil.copytree(ROOT / "docs", pages)
    first = re.sub(r"\]\((?!http|#)", "](../", (ROOT / "README.md").read_text(encoding="utf-8"))
    entries = "".join(f"::: pbcfmi.{name}\n\n" for name in pbcfmi.__all__)
    (pages / "index.md").write_text(first.replace("../docs/", ""), encoding="utf-8")
    (pages / "api.md").write_text(f"# API reference\n\n{entries}", encoding="utf-8")
    for page in pages.glob("*.md"):
        page.write_text(without_links_to_sources(page.read_text("utf-8")), encoding="utf-8")


def without_links_to_sources(markdown: str) -> str:
    """The site has no source files, so a link to one becomes its path."""

    def as_a_path(link: re.Match[str]) -> str:
        return f"`{link[2]}`" if link[1] == link[2] else f"{link[1]} (`{link[2]}`)"

    return re.sub(r"\[([^\]]+)\]\(\.\./([^)]*)\)", as_a_path, markdown)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "site")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as scratch:
        gather(Path(scratch, "docs"))
        shutil.copy(Path(__file__).with_name("zensical.toml"), scratch)
        command = [sys.executable, "-m", "zensical", "build", "--strict"]
        if code := subprocess.run(command, cwd=scratch).returncode:
            return code
        shutil.copytree(Path(scratch, "site"), out, dirs_exist_ok=True)
    print(f"The first page is {out / 'index.html'}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
