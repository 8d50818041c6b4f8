from collections import Counter

import numpy as np
import pytest

from gateway.inputs.can.polling.schedule import Schedule, State
from gateway.inputs.config.poll import Poll


def asked(
    until_s, traffic=(), tester=(), answers=lambda *_: b"\x62", current_a=None, ticks_hz=16, **keys
):
    """The time of each request, and the requests. `traffic` and `tester` are whole seconds."""
    keys = {"requests": {"220101": 1, "220102": 5}} | keys
    schedule, sent = Schedule(Poll(request_id=0x7E4, reply_id=0x7EC, **keys), 0), {}
    for now_s in (np.arange(ticks_hz * until_s) / ticks_hz).tolist():
        if int(now_s) in traffic:
            schedule.hear_traffic(now_s)
        if int(now_s) in tester:
            schedule.hear_tester(now_s)
        if request := schedule.take_request(now_s):
            sent[now_s] = request.hex()
            schedule.hear_reply(request, reply := answers(now_s, request))
            if current_a and reply and request.hex() == "220101":
                schedule.hear_current(now_s, current_a(now_s), request)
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
    assert between(asked(100, traffic=[*range(20), 50])[0], 54, 100) == 0


def test_a_stray_frame_or_a_bus_that_falls_silent_under_load_does_not_stop_it():
    assert between(asked(60, traffic=[10])[0], 50, 60) >= 10
    assert between(asked(60, traffic=range(20), current_a=lambda _: 30)[0], 50, 60) >= 10


def test_without_replies_it_gives_up_and_tries_again_only_where_that_wakes_nothing():
    silent = {"answers": lambda *_: None, "ticks_hz": 2}
    times_s, _ = asked(3000, **silent)
    assert len(times_s) < 25
    assert times_s[-1] < 1000
    assert between(asked(3000, traffic=range(3000), **silent)[0], 1500, 3000) == 50
    assert between(asked(3000, wake_check_s=120, **silent)[0], 1800, 3000) == 10


@pytest.mark.parametrize("dropout_s", [3, 20, 300])
def test_after_a_dropout_it_goes_on_within_half_its_length(dropout_s):
    times_s, _ = asked(
        500, answers=lambda at_s, _: None if 20 <= at_s < 20 + dropout_s else b"\x62"
    )
    assert between(times_s, 21 + 1.5 * dropout_s, 31 + 1.5 * dropout_s) >= 10


def test_a_bms_that_does_not_answer_on_a_talking_bus_is_not_called_asleep():
    schedule = Schedule(Poll(request_id=0x7E4, reply_id=0x7EC, requests={"220101": 1}), 0)
    for now_s in range(10):
        schedule.hear_traffic(now_s)
        if request := schedule.take_request(now_s):
            schedule.hear_reply(request, None)
    assert schedule.state(9) is State.UNANSWERED


@pytest.mark.parametrize(("parked_s", "within_s"), [(130, 15), (400, 45), (5000, 60)])
def test_driving_off_is_seen_though_only_a_request_brings_the_current(parked_s, within_s):
    keys = {"requests": {"220101": 2, "220102": 1}, "ticks_hz": 2}
    times_s, _ = asked(parked_s + 80, current_a=lambda now_s: 30.0 * (now_s > parked_s), **keys)
    assert between(times_s, parked_s + within_s, parked_s + within_s + 10) >= 10


def test_a_parked_vehicle_is_asked_seldom_and_given_time_to_fall_asleep():
    day = {"until_s": 86_400, "current_a": lambda _: 0.0, "ticks_hz": 1}
    times_s, _ = asked(**day)
    assert len(times_s) < 1600
    assert (np.diff(times_s) >= 300).sum() == 7
    assert len(asked(**day, parked_check_s=600)[0]) < 350


def test_one_busy_reply_costs_nothing_and_a_request_that_stays_refused_is_seldom_repeated():
    busy = asked(100, answers=lambda now_s, _: b"\x7f\x22\x21" if 20 <= now_s < 21 else b"\x62")
    assert busy[1] == asked(100)[1]
    counts = asked(1003, answers=lambda _, request: b"\x62" if request[2] == 1 else b"\x7f")[1]
    assert counts["220101"] > 990
    assert counts["220102"] < 25
