"""The learner's own process: a pickled request on standard input, the result on standard output."""

import os
import pickle
import signal
import sys

if __name__ == "__main__":
    os.nice(19)

    from gateway.app.learner.worker import MOST_CPU_S
    from gateway.core.learning.learner import try_to_learn

    signal.setitimer(signal.ITIMER_PROF, MOST_CPU_S)
    pickle.dump(try_to_learn(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
