"""Lessons run in a short-lived process of low priority, so that a fit costs the daemon nothing."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor

from gateway import log
from gateway.learning.lesson import Lesson, Outcome

_COMMAND = (sys.executable, "-m", "gateway.learning")
_LONGEST_S = 600.0


class WorkerProcess:
    """A teacher for the daemon. One lesson runs at a time, whatever the number of packs."""

    def __init__(self, command: tuple[str, ...] = _COMMAND, longest_s: float = _LONGEST_S) -> None:
        self._command, self._longest_s = command, longest_s
        self._queue = ThreadPoolExecutor(1, "learner")
        self._running: subprocess.Popen[bytes] | None = None
        self._closed = False

    def __call__(self, lesson: Lesson) -> "Future[Outcome | None]":
        return self._queue.submit(self._run, lesson)

    def close(self) -> None:
        self._closed = True
        if self._running:
            self._running.kill()
        self._queue.shutdown()

    def _run(self, lesson: Lesson) -> Outcome | None:
        if self._closed:
            return None
        pipes, environment = subprocess.PIPE, os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        try:
            with subprocess.Popen(
                self._command, stdin=pipes, stdout=pipes, stderr=pipes, env=environment
            ) as process:
                self._running = process
                try:
                    output, errors = process.communicate(
                        pickle.dumps(lesson), 0 if self._closed else self._longest_s
                    )
                finally:
                    process.kill()
            if process.returncode:
                raise ChildProcessError(
                    errors.decode(errors="replace")[-200:] or f"exit {process.returncode}"
                )
            outcome: Outcome | None = pickle.loads(output)
        except (OSError, subprocess.TimeoutExpired, pickle.UnpicklingError, EOFError) as error:
            if not self._closed:
                log.warning("a fit failed; the model in use stays", reason=str(error))
            return None
        return outcome
