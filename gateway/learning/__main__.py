"""The learner's own process: a pickled lesson on standard input, its outcome on standard output."""

import os
import pickle
import signal
import sys

_MOST_CPU_S = 60

if __name__ == "__main__":
    os.nice(19)
    signal.setitimer(signal.ITIMER_PROF, _MOST_CPU_S)

    from gateway.learning.learner import try_to_learn

    pickle.dump(try_to_learn(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
