"""Runs in a process of its own, since rumoca can crash it or fill its memory.

It reads a request as JSON from its standard input, and writes the answer to the file named there.
"""

import json
import sys
from pathlib import Path
from typing import Any

import rumoca


def answer(request: dict[str, Any]) -> dict[str, Any]:
    try:
        model = rumoca.Session(roots=request["roots"]).load(
            request["entry"], model=request["model"]
        )
        if "simulate" not in request:
            files = model.to_dict("dae")["source_map"]["files"]
            return {"flat": model.to_dict("flat"), "files": [entry[:2] for entry in files]}
        stop, step, names = request["simulate"]
        config = rumoca.SimConfig(rtol=1e-8, atol=1e-10)
        result = model.simulate((0.0, stop), dt=step, config=config)
        return {name: result[name].tolist() for name in names if name in result} | {
            "time": result.time.tolist()
        }
    except rumoca.RumocaError as error:
        return {"failure": str(error), "syntax": _syntax_errors(request["files"])}


def _syntax_errors(files: list[str]) -> list[tuple[str, str]]:
    """A failed load gives no line number; the parser's own diagnosis does."""
    return [
        (file, problem.message)
        for file in files
        for problem in rumoca.validate_source(Path(file).read_text("utf-8"))
        if problem.message.startswith("EP")
    ]


if __name__ == "__main__":
    asked = json.load(sys.stdin)
    if sys.platform == "linux":
        import resource

        most = resource.getrlimit(resource.RLIMIT_DATA)[1]
        limit = asked["memory"] if most < 0 else min(asked["memory"], most)
        resource.setrlimit(resource.RLIMIT_DATA, (limit, most))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    Path(asked["answer"]).write_text(json.dumps(answer(asked)), encoding="utf-8")
