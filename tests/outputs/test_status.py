"""The one status, and the table of a site."""

from gateway.outputs.web.status import Site
from tests.support.reports import (
    DAY_S,
    MARCH_S,
    car_reports,
    charts_of,
    days_of_reports,
    event,
    report,
)

SOUND, STALE = report("state", MARCH_S), report("state", MARCH_S + 9 * DAY_S, quality="stale")


def site(unheard=(), **reports):
    return Site({name: charts_of(own) for name, own in reports.items()}, unheard)


def test_the_table_is_worst_first_with_silent_packs_at_the_top():
    found = site(
        unheard=["stalled"],
        sound=[SOUND, event("bad_frames", MARCH_S), event("bms_disagrees", MARCH_S)],
        bank=[report("state", MARCH_S, packs={"sound": "ok", "hot": "ok"})],
        car=[*car_reports(3), STALE._replace(payload=STALE.payload | {"stationary": False})],
        frozen=[SOUND, event("voltage_frozen", MARCH_S, cell=2)],
        hot=[SOUND, event("charge_low", MARCH_S + 1, cell=1), event("temperature_high", MARCH_S)],
        silent=[SOUND, STALE],
        stalled=[SOUND],
    )
    rows = found.table(found.packs)
    assert [(row["name"], row["status"].level, row["status"].title) for row in rows] == [
        ("silent", "silent", "No readings arrive"),
        ("stalled", "silent", "No readings arrive"),
        ("hot", "alarm", "Too hot"),
        ("bank", "alarm", "hot: Too hot"),
        ("frozen", "warning", "A cell voltage is frozen"),
        ("car", "parked", "Parked"),
        ("sound", "ok", "All is well"),
    ]
    assert ["power_w" in row for row in rows[:3]] == [False, False, True]
    overall = found.overall()
    assert (overall.level, overall.title) == ("alarm", "4 of 6 packs need attention")
    assert [(reason.pack, reason.title) for reason in overall.reasons] == [("hot", "Too hot")]


def test_a_sound_bank_stands_above_its_packs():
    found = site(
        a=[SOUND], b=[SOUND], bank=[report("state", MARCH_S, packs={"a": "ok", "b": "ok"})]
    )
    assert [row["name"] for row in found.table(found.packs)] == ["bank", "a", "b"]


def test_an_alarm_outlasts_the_packs_silence():
    status = site(p=[SOUND, event("voltage_low", MARCH_S), STALE]).status("p")
    assert [reason.level for reason in status.reasons] == ["alarm", "silent"]


def test_an_alarm_that_is_over_is_mentioned_for_a_day():
    over = [event("voltage_high", MARCH_S, phase) for phase in ("start", "end")]
    for later_s, earlier in ((3600, ["Cell voltage too high"]), (2 * DAY_S, [])):
        status = site(p=[*over, report("state", MARCH_S + later_s)]).status("p")
        assert (status.level, status.earlier) == ("ok", earlier)


def test_an_alarm_whose_end_was_never_sent_ends_with_the_next_health():
    reports = [SOUND, event("voltage_high", MARCH_S), report("health", MARCH_S + 30, events=[])]
    assert site(p=reports).status("p").level == "ok"


def test_a_cell_that_stands_out_every_day_keeps_its_warning_between_times():
    once = [event("charge_low", MARCH_S, phase, cell=3) for phase in ("start", "end")]
    assert site(p=[*once, *days_of_reports(1)]).status("p").level == "ok"
    assert site(p=[*once, *once, *days_of_reports(1)]).status("p").level == "warning"


def test_of_two_weak_cells_the_status_leads_with_the_one_that_the_answer_names():
    weak = [event("charge_low", MARCH_S + cell, cell=cell, text=f"{cell}") for cell in (3, 5)]
    status = site(p=[*weak, *days_of_reports(2, sinking_pct_a_day=2)]).status("p")
    assert [reason.text for reason in status.reasons] == ["3", "5"]


def test_a_filter_that_keeps_failing_is_not_all_well():
    failures = [event("filter_restarted", MARCH_S + second, "once") for second in range(3)]
    assert site(p=[SOUND, *failures]).status("p").level == "warning"
    assert site(p=[SOUND, failures[0]]).status("p").level == "ok"


def test_a_bank_has_each_of_its_packs_troubles_once():
    bank = [
        report("state", MARCH_S, packs={"hot": "ok", "gone": "stale"}),
        event("temperature_high", MARCH_S, subject="hot"),
        event("pack_silent", MARCH_S, subject="gone"),
    ]
    found = site(bank=bank, hot=[SOUND, event("temperature_high", MARCH_S)], gone=[SOUND, STALE])
    reasons = found.status("bank").reasons
    assert [(each.pack, each.level) for each in reasons] == [("hot", "alarm"), ("gone", "silent")]
