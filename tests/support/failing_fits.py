"""Stand-ins for the learner, in a module that another process can import."""

import os
import time

from gateway.core.learning.request import FitFailure

is_the_parents = False


def crash(request):
    os.abort()


def hang(request):
    time.sleep(3600)


def tell_if_forked(request):
    return FitFailure(f"forked: {is_the_parents}")
