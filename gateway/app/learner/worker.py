"""Runs the learner for the daemon, in a process of low priority."""

import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor

from gateway.core.learning.request import FitFailure, FitRequest, FitResult, logged

MOST_CPU_S = 900.0
"""A fit takes seconds on a PC. This leaves room for a machine that is a hundred times slower."""
_LONGEST_S = 4 * MOST_CPU_S
_COMMAND = (sys.executable, "-m", "gateway.app.learner")


class WorkerProcess:
    """A short-lived process for each fit. One runs at a time, whatever the number of packs."""

    def __init__(self, command: tuple[str, ...] = _COMMAND, longest_s: float = _LONGEST_S) -> None:
        self._command = command
        self._longest_s = longest_s
        self._queue = ThreadPoolExecutor(1, "learner")
        self._running: subprocess.Popen[bytes] | None = None
        self._closed = False

    def __call__(self, request: FitRequest) -> "Future[FitResult | FitFailure]":
        return self._queue.submit(self._run, request)

    def close(self) -> None:
        self._closed = True
        if self._running:
            self._running.kill()
        self._queue.shutdown()

    def _run(self, request: FitRequest) -> FitResult | FitFailure:
        result: FitResult | FitFailure = FitFailure("the gateway is stopping")
        try:
            result = result if self._closed else pickle.loads(self._output(request))
        except subprocess.TimeoutExpired:
            result = FitFailure(f"it had not finished after {self._longest_s:.0f} s")
        except (OSError, pickle.UnpicklingError, EOFError) as error:
            result = FitFailure(str(error))
        return result if self._closed else logged(result)

    def _output(self, request: FitRequest) -> bytes:
        pipes = subprocess.PIPE
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(
            self._command, stdin=pipes, stdout=pipes, stderr=pipes, env=environment
        ) as process:
            self._running = process
            try:
                output, errors = process.communicate(
                    pickle.dumps(request), 0 if self._closed else self._longest_s
                )
            finally:
                process.kill()
        if process.returncode == -signal.SIGPROF:
            raise ChildProcessError(f"it had not finished after {MOST_CPU_S:.0f} s of CPU time")
        if process.returncode:
            text = errors.decode(errors="replace")[-200:]
            raise ChildProcessError(text or f"exit {process.returncode}")
        return output
