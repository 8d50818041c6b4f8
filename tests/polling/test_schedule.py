from collections import Counter

import numpy as np

from gateway.polling.schedule import Schedule
from gateway.settings.poll import Poll


def asked(
    until_s, traffic=(), tester=(), answers=lambda now_s, request: b"\x62", current_a=None, **keys
):
    """The time of each request, and the requests. `traffic` and `tester` are whole seconds."""
    keys = {"requests": {"220101": 1, "220102": 5}} | keys
    schedule, sent = Schedule(Poll(request_id=0x7E4, reply_id=0x7EC, **keys), 0), {}
    for now_s in (np.arange(16 * until_s) / 16).tolist():
        if int(now_s) in traffic:
            schedule.hear_traffic(now_s)
        if int(now_s) in tester:
            schedule.hear_tester(now_s)
        if request := schedule.take_request(now_s):
            sent[now_s] = request.hex()
            schedule.hear_reply(request, answers(now_s, request))
            if current_a:
                schedule.hear_current(now_s, current_a(now_s))
    return np.array(list(sent)), Counter(sent.values())


def between(times_s, from_s, to_s):
    return int(((times_s >= from_s) & (times_s < to_s)).sum())


def test_it_listens_first_and_keeps_each_period_and_the_rate_limit():
    times_s, counts = asked(53, requests={"220101": 1, "220102": 5, "220103": 0})
    assert (times_s[0], counts) == (3, {"220101": 50, "220102": 10})
    assert np.diff(times_s).min() >= 0.1


def test_it_yields_to_another_tester_from_the_start_or_later():
    times_s, _ = asked(120, tester=[1, *range(50, 60)])
    assert between(times_s, 0, 31) == between(times_s, 50, 89) == 0
    assert min(between(times_s, 32, 50), between(times_s, 90, 120)) > 15


def test_it_stops_when_the_bus_falls_silent_though_the_bms_still_answers():
    times_s, _ = asked(100, traffic=[*range(20), *range(80, 100)])
    assert between(times_s, 23, 80) == 0 < between(times_s, 80, 81)


def test_without_replies_it_stops_and_tries_again_only_where_that_wakes_nothing():
    silent = {"answers": lambda *_: None}
    assert len(asked(400, **silent)[0]) == 3
    assert between(asked(100, traffic=range(100), **silent)[0], 5, 100) == 3
    assert between(asked(400, wake_check_s=120, **silent)[0], 5, 400) == 3


def test_a_parked_vehicle_is_given_time_to_fall_asleep():
    times_s, _ = asked(500, current_a=lambda now_s: 5.0 * (now_s < 50))
    assert between(times_s, 172, 469) == 0
    assert min(between(times_s, 160, 170), between(times_s, 472, 482)) >= 10


def test_a_refused_request_is_seldom_repeated():
    _, counts = asked(100, answers=lambda _, request: b"\x62" if request[2] == 1 else b"\x7f")
    assert counts == {"220101": 97, "220102": 2}
