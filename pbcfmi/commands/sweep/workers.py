"""Running cases on this machine or on a Dask cluster.

Either way each case runs in a child process, so one that crashes costs only its own row.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from pbcfmi.core.errors import InputError, RunError, require
from pbcfmi.core.storage import write_tree

Job = dict[str, Any]
Row = dict[str, Any]

_own = threading.local()
_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60


class _Child:
    def __init__(self, sweep: str) -> None:
        self.sweep = sweep
        self.process: subprocess.Popen[bytes] | None = None
        self._stopped = False

    def run(self, job: Job, files: Mapping[str, bytes]) -> Row:
        if self.process is None or self.process.poll() is not None:
            self._start()
        process = self.process
        assert process and process.stdin and process.stdout
        with tempfile.TemporaryDirectory(prefix="pbcfmi-", ignore_cleanup_errors=True) as folder:
            write_tree(Path(folder), files)
            with contextlib.suppress(OSError):  # if it has died, there will be no reply
                process.stdin.write(
                    json.dumps({**job, "folder": folder}, default=str).encode() + b"\n"
                )
                process.stdin.flush()
            if not self._stopped and (reply := process.stdout.readline()).endswith(b"\n"):
                return json.loads(reply)
            self._reap()
        return {
            "status": "failed",
            "message": f"its process crashed, with exit code {process.returncode}.",
        }

    def stop(self) -> None:
        self._stopped = True
        if self.process:
            self.process.kill()

    def _start(self) -> None:
        self._reap()
        # The same modules as here; and one core each, since the cases run side by side.
        variables = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "pbcfmi.commands.sweep.case"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | variables,
            start_new_session=True,
        )

    def _reap(self) -> None:
        if self.process:
            with contextlib.suppress(OSError, ValueError):
                try:
                    self.process.communicate(timeout=0 if self._stopped else 5)
                except subprocess.TimeoutExpired:
                    self.process.kill()
                    self.process.communicate()

    __del__ = _reap


def run_case(
    sweep: str, job: Job, files: Mapping[str, bytes], children: list[_Child] | None = None
) -> Row:
    """Run it in this thread's child process. A worker outlives a sweep, but its child may not."""
    if not hasattr(_own, "child") or _own.child.sweep != sweep:
        _own.child = _Child(sweep)
        if children is not None:
            children.append(_own.child)
    return _own.child.run(job, files)


def run_locally(
    jobs: Mapping[str, Job], files: Mapping[str, bytes], workers: int | None
) -> Iterator[tuple[str, Row]]:
    children: list[_Child] = []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(workers or cores) as pool:
        try:
            futures = {
                pool.submit(run_case, "local", job, files, children): key
                for key, job in jobs.items()
            }
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for child in children:
                child.stop()


def run_on_cluster(
    jobs: Mapping[str, Job], files: dict[str, bytes], address: str
) -> Iterator[tuple[str, Row]]:
    distributed = require("distributed", "cluster", "A sweep on a cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address}. "
            "Start one, or correct the address."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            # The result of a task, not scattered data, so that it outlives any worker.
            shipped = client.submit(dict, list(files.items()), pure=False)
            run = uuid.uuid4().hex
            names = {f"case-{run}-{key}": key for key in jobs}
            futures = [
                client.submit(run_case, run, jobs[key], shipped, key=name)
                for name, key in names.items()
            ]
            for future in distributed.as_completed(futures, loop=client.loop):
                yield names[future.key], future.result()
        except Exception as error:  # Dask passes on whatever a worker raised
            raise RunError(
                f"the cluster at {address} failed: {error!r}. It needs workers that have this "
                "version of pbcfmi. Run the sweep again to go on."
            ) from error
