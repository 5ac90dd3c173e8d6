"""Asking rumoca, in a child process with limits on its time and memory."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbcfmi.core import limits
from pbcfmi.core.storage import write_tree
from pbcfmi.modelica import syntax
from pbcfmi.modelica.builtin import RefusedError, UnsupportedError
from pbcfmi.modelica.builtin.prepare import Prepared, place

_CHILD = Path(__file__).with_name("rumoca_child.py")
_ENTRY = "PbcfmiEntry"

Node = dict[str, Any]


@dataclass(frozen=True)
class Flattened:
    tree: Node
    """rumoca's flat model."""
    prepared: Prepared
    files: dict[int, str]
    """By the number that stands for each in a span."""

    def text_before(self, span: Node) -> str:
        text = self.prepared.texts.get(self.files.get(span["source"], ""), "")
        return text.encode()[: span["start"]].decode(errors="replace")

    def place(self, span: Node | None) -> str:
        """Return a span's file and line."""
        if not span or span["source"] not in self.files:
            return ""
        return place(self.files[span["source"]], self.text_before(span).count("\n") + 1)


def walk(node: Any) -> Iterator[Node]:
    """Every table in a part of rumoca's output."""
    if isinstance(node, dict):
        yield node
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        yield from walk(child)


def references(node: Any) -> set[str]:
    return {part["VarRef"]["name"]["name"] for part in walk(node) if "VarRef" in part}


def first_span(node: Any) -> Node | None:
    return next((part["span"] for part in walk(node) if part.get("span")), None)


def flattened(prepared: Prepared) -> Flattened:
    answer = ask(prepared, limits.FLATTEN_SECONDS)
    if "failure" in answer:
        raise _explained(prepared, answer)
    files = {number: name for number, name in answer["files"] if name in prepared.texts}
    return Flattened(answer["flat"], prepared, files)


def ask(prepared: Prepared, seconds: float, **request: Any) -> Node:
    with tempfile.TemporaryDirectory(prefix="pbcfmi-") as name:
        folder = Path(name).resolve()
        # rumoca reads the files beside its entry, and the folders of the packages that it names.
        stored = {file: f"all/{_from_top(file)}" for file in prepared.texts}
        imports = "".join(f"  import {root};\n" for root in prepared.roots)
        texts = {stored[file]: text for file, text in prepared.texts.items()}
        texts[f"all/{_ENTRY}.mo"] = f"package {_ENTRY}\n{imports}end {_ENTRY};\n"
        write_tree(folder, {file: text.encode() for file, text in texts.items()})
        request |= {
            "roots": [str(folder / "all")],
            "entry": str(folder / f"all/{_ENTRY}.mo"),
            "files": [str(folder / file) for file in stored.values()],
            "model": prepared.model,
            "memory": limits.FLATTEN_BYTES,
            "answer": str(folder / "answer.json"),
        }
        _run(request, folder, seconds)
        answer = json.loads((folder / "answer.json").read_bytes())
    original = {f"{folder.name}/{path}": file for file, path in stored.items()}
    original[f"{folder.name}/all/{_ENTRY}.mo"] = ""
    if "files" in answer:
        answer["files"] = [(k, _recognised(path, original)) for k, path in answer["files"]]
    if "failure" in answer:
        scratch = r"(\\\\\?\\)?" + re.escape(str(folder / "all") + os.sep)
        answer["failure"] = re.sub(scratch, "", answer["failure"])
        answer["syntax"] = [(_recognised(path, original), text) for path, text in answer["syntax"]]
    return answer


def _recognised(path: str, original: Mapping[str, str]) -> str:
    """Return our name for a file that rumoca has read.

    Only the end of its path is compared, since Windows has several ways to write the start.
    """
    parts = re.split(r"[/\\]+", path)
    for end in ("/".join(parts[k:]) for k in range(len(parts))):
        if end in original:
            return original[end]
    # Without its text, we could not see a terminate() or an assert that rumoca has dropped.
    raise RefusedError(f"the built-in exporter does not know the file {path}, which rumoca read.")


def _from_top(file: str) -> str:
    """Return its path from its top-level class on."""
    return file if file.startswith("PBC/") else file.partition("/")[2]


def _run(request: Node, folder: Path, seconds: float) -> None:
    quiet = {"XDG_CACHE_HOME": str(folder), "OPENBLAS_NUM_THREADS": "1", "MODELICAPATH": ""}
    try:
        done = subprocess.run(
            [sys.executable, "-P", _CHILD],
            input=json.dumps(request).encode(),
            cwd=folder,
            env=os.environ
            | quiet
            | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            capture_output=True,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        raise UnsupportedError(f"a model that takes over {seconds:g} s to flatten") from None
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip()
        if re.search("memory allocation|MemoryError", said):
            raise UnsupportedError(
                f"a model that takes over {limits.FLATTEN_BYTES / 1e9:g} GB to flatten"
            )
        last = said.rpartition("\n")[2] or f"exit code {done.returncode}"
        raise UnsupportedError(f"this model, on which its compiler rumoca crashes: {last[:200]}")


def _explained(prepared: Prepared, answer: Node) -> RefusedError:
    if answer["syntax"]:
        file, message = answer["syntax"][0]
        # The parser goes on after a mistake, and what it then reports only follows from that.
        first = re.split(r"\n\s*EP\d+\n", message.strip())[0].rstrip()
        return RefusedError(
            f"{file.removeprefix('user/')} does not compile: {first}\n"
            "Check the syntax there. If it is right, the built-in exporter cannot read it."
        )
    cause = answer["failure"].partition("\nRelated failures")[0].strip()
    return RefusedError(
        f"{prepared.model} does not compile with the built-in exporter: {cause}"
        f"{_where(prepared, cause)}\nThe model may be valid all the same."
    )


def _where(prepared: Prepared, cause: str) -> str:
    """rumoca gives no line, so that of the first name that it quotes must do."""
    users_first = sorted(prepared.texts, key=lambda file: not file.startswith("user/"))
    if "der(...)" in cause:
        for file in users_first:
            every = syntax.tokens(text := prepared.texts[file])
            for k in (k for k, token in enumerate(every) if token.text == "der"):
                if any(
                    t.text in "+-*/(" and t.depth == every[k].depth + 1
                    for t in syntax.inside(every, k + 1)
                ):
                    return f" (see {place(file, syntax.line_of(text, every[k].start))})"
    for quoted in reversed(re.findall(r"[`']([A-Za-z_][\w.]*)[`'(\[]", cause)):
        for file in users_first:
            text = prepared.texts[file]
            for name in syntax.names(syntax.tokens(text)):
                if syntax.joined(name) == quoted:
                    return f" (see {place(file, syntax.line_of(text, name[0].start))})"
    return ""
