"""The teacher for a replay: each lesson runs at once, so that the result is repeatable."""

from concurrent.futures import Future

from gateway.learning.lesson import Lesson, Outcome


def fit_at_once(lesson: Lesson) -> "Future[Outcome | None]":
    # SciPy is slow to load, and a short log never needs it.
    from gateway.learning.learner import try_to_learn

    done: Future[Outcome | None] = Future()
    done.set_result(try_to_learn(lesson))
    return done
