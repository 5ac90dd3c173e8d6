"""A result folder. A kill at any moment leaves the earlier result or the new one, whole.

New files are written to a draft folder. One rename makes that the pending folder, from which
they move into place, `summary.json` last. Readers look in the pending folder first.
"""

import csv
import itertools
import json
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pbcfmi.core.errors import InputError, RunError
from pbcfmi.core.storage import json_bytes, sha256, sheet_text, sync
from pbcfmi.results.log import Log

FORMAT = 1
SUMMARY = "summary.json"
_DRAFT, _PENDING, _EARLIER = ".draft", ".pending", ".earlier"


def write_folder(
    folder: Path, summary: Mapping[str, Any], writers: Mapping[str, Callable[[Path], Any]]
) -> None:
    _finish(folder)
    draft = folder / _DRAFT
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    try:
        for name, write in writers.items():
            write(draft / name)
        hashes = {name: sha256(draft / name) for name in writers}
        (draft / SUMMARY).write_bytes(json_bytes({**summary, "files": hashes}))
        for path in draft.iterdir():
            sync(path)
        draft.rename(folder / _PENDING)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    _finish(folder)


def read_summary(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads(_locate(folder, SUMMARY).read_bytes())
        version, _ = summary["format"], dict(summary["files"])
    except OSError as error:
        raise InputError(
            f"{folder} holds no result: {SUMMARY}: {error.strerror}. Check the path."
        ) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder / SUMMARY} is damaged or not pbcfmi's. Run the scenario again."
        ) from None
    if version != FORMAT:
        raise InputError(
            f"{folder} has the result format {version}, and this is {FORMAT}. Upgrade pbcfmi."
        )
    return summary


def holds_whole_result(folder: Path) -> bool:
    try:
        return read_summary(folder).get("status") == "complete"
    except InputError:
        return False


def read_log(folder: Path, name: str, summary: Mapping[str, Any], columns: list[str]) -> Log:
    path = _locate(folder, name)
    # A checkout on Windows may have changed the line ends, which is no damage.
    if not path.is_file() or summary["files"][name] not in (sha256(path), sha256(path, text=True)):
        raise InputError(
            f"{path} is missing or has changed since the run. Restore it, or run again."
        )
    log = Log(columns)
    with path.open(encoding="utf-8") as file:
        next(csv.reader(file))
        while lines := list(itertools.islice(file, 50_000)):
            log.append(np.loadtxt(lines, delimiter=",", ndmin=2).T)
    return log


def write_csv(log: Log, path: Path) -> None:
    """Write each number in the shortest form that reads back to the same bits."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(map(sheet_text, log.names))
        for block in log.blocks():
            file.write("\n".join(map(",".join, zip(*map(_texts, block.T), strict=True))) + "\n")


def _texts(column: Any) -> list[str]:
    """Most columns rest for long, and printing is the slow part."""
    starts = np.flatnonzero(np.append(True, np.diff(column.view(np.int64))))
    texts = np.array(list(map(repr, column[starts].tolist())), dtype=object)
    return np.repeat(texts, np.diff(starts, append=len(column))).tolist()


def _locate(folder: Path, name: str) -> Path:
    return path if (path := folder / _PENDING / name).is_file() else folder / name


def _finish(folder: Path) -> None:
    if not (pending := folder / _PENDING).is_dir():
        return
    if (pending / SUMMARY).is_file():
        _set_the_earlier_aside(folder, pending)
        for path in sorted(pending.iterdir(), key=lambda path: path.name == SUMMARY):
            path.replace(folder / path.name)
    shutil.rmtree(folder / _EARLIER, ignore_errors=True)
    pending.rmdir()


def _set_the_earlier_aside(folder: Path, pending: Path) -> None:
    """Move away all of the earlier result, or none of it if Windows has locked one of its files."""
    try:
        earlier = set(json.loads((folder / SUMMARY).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        earlier = set()
    # Only what the earlier run wrote, or this one replaces, is moved: never a user's own file.
    names = earlier | {path.name for path in pending.iterdir()}
    paths = [path for path in folder.iterdir() if path.name in names and path.is_file()]
    aside, moved = folder / _EARLIER, list[Path]()
    aside.mkdir(exist_ok=True)
    for path in sorted(paths, key=lambda path: path.name != SUMMARY):
        try:
            path.replace(aside / path.name)
        except PermissionError:
            for other in reversed(moved):
                (aside / other.name).replace(other)
            shutil.rmtree(aside, ignore_errors=True)
            kept = next(p for k in itertools.count(1) if not (p := folder / f"new-{k}").exists())
            pending.rename(kept)
            raise RunError(
                f"cannot replace {path}: it is read-only, or open in a program such as Excel. "
                f"The earlier result is unchanged, and the new one is in {kept}. Close the file "
                "before the next run."
            ) from None
        moved.append(path)
