"""What a state directory holds, and a restart without one."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np

from gateway.core import restart
from gateway.core.learning.history import NO_NEWS
from gateway.core.values.interval import Interval
from gateway.store import codec
from gateway.store.records import StoredModel
from gateway.store.shelf import Shelf, learned_packs
from gateway.store.store import StoreCopy


def learned(folder, pack=None):
    with closing(StoreCopy(Path(folder))) as store:
        shelf = Shelf(store, pack or learned_packs(store)[0])
        return restart.Learned(shelf.intervals(), shelf.record(StoredModel))


def journalled(pipeline):
    """Returns a function that gives the pipeline's intervals from now on."""
    news = [NO_NEWS]
    pipeline.on_news = lambda more: news.append(news.pop().then(more))
    return lambda: np.reshape(news[0].intervals, (-1, len(Interval._fields)))


def hand_over(first, second, away_s, intervals=None):
    """Through the stored form."""
    kept, earlier = (
        each and codec.from_bytes(type(each), codec.to_bytes(each))
        for each in (first.kept(), restart.kept_earlier(first.state))
    )
    known = restart.Learned() if intervals is None else restart.Learned(intervals)
    second.resume(known, kept, away_s, earlier)


def shift(log, by_s):
    """Moves a candump log in time."""
    text = Path(log).read_text()
    Path(log).write_text(re.sub(r"(?m)^\((\d+)", lambda at: f"({int(at[1]) + by_s}", text))
