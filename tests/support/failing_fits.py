"""Stand-ins for the learner, in a module that another process can import."""

import os
import time


def crash(request):
    os.abort()


def hang(request):
    time.sleep(3600)
