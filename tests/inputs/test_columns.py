"""The chooser: from titles and a few values to batteries."""

import numpy as np
import pytest

from gateway.core.errors import InputError
from gateway.inputs.tables.naming.batteries import choose_battery, find_batteries, likeliest
from gateway.inputs.tables.naming.devices import Candidate
from gateway.inputs.tables.naming.names import read_name
from gateway.inputs.tables.naming.tags import heading_of

AMPS, PACK_V, CELL_V, WARM_C, SOC = [-5, 9], [13.2, 13.3], [3.3, 3.31], [25, 26], [50, 60]


def candidates(values):
    return [Candidate(heading_of(title), np.array(v, float), False) for title, v in values.items()]


def choose(values, name=None, **stated):
    return choose_battery("t", candidates(values), stated, list(values), name, can_name=True)


def titles(battery):
    single = battery.voltage, battery.direction, battery.soc
    signals = *battery.flow, *battery.known_cells, *battery.temperatures, *filter(None, single)
    return {signal.title for signal in signals}


def bms(pattern, cells=True):
    values = {"current": AMPS, "total_voltage": PACK_V, "temperature_1": WARM_C, "soc": SOC}
    values |= {f"cell_voltage_{n}": CELL_V for n in range(1, 5) if cells}
    return {pattern.format(quantity): each for quantity, each in values.items()}


HOUSE = {
    "pv_current": [0, 7],
    "pv_voltage": [80, 90],
    "grid_power": [-400, 900],
    "grid_voltage": [230, 231],
    "kettle_power": [0, 2000],
    "bedroom_temperature": WARM_C,
    "solar_charger_battery_current": [0, 7],
    "solar_charger_battery_voltage": PACK_V,
    "inverter_battery_current": AMPS,
    "inverter_battery_voltage": PACK_V,
    "starter_battery_voltage": [12.5, 12.6],
}


@pytest.mark.parametrize(
    ("role", "names"),
    [
        ("cells", "Cell 1 (mV)|vcell12|M1_Cell2_Voltage|单体电压3|U_7|CP96|battery/Cell1MilliVolt"),
        ("cells", "Zellspannung 3|bat/Cell/3/Volts|cell_1_v|jk/sensor/cell_voltage_1/state"),
        ("voltage", "Pack Volts|sensor.solar_battery_voltage|总电压|Vbat|Voltage (Battery A)|HV_V"),
        ("current", "Pack Amps|smartshunt_current|I [A]|Ibat|总电流|HV_A|eve_280ah_current"),
        ("power", "avgWatts|Battery current (W)|current_power|Batterieleistung|battery_kw|P_batt"),
        ("lowest", "Min CP mV|sensor.bms_min_cell_voltage|pakMinV|cell_voltage_-_lowest"),
        (
            "temperature",
            "Pack T1 C|bms_temperature_2|cell_temp_3|temperature_cell_1|Probe (°C)|BatTmp",
        ),
        ("soc", "State of charge|bcell_soc|SoC_1|battery_level|RSOC"),
        (None, "soc_ref|true_soc|charge_current_limit|delta_cell_voltage|max_battery_current"),
        (None, "cell_resistance_1|kWh_charge|Battery power (kWh)|charge_voltage|state_of_health"),
    ],
)
def test_names(role, names):
    found = {name: (read := read_name(name)) and read.role for name in names.split("|")}
    assert found == dict.fromkeys(found, role)


@pytest.mark.parametrize(
    "device",
    [
        "jk_bms",
        "power_wall",
        "eve_280ah",
        "solar",
        "grid_backup",
        "delta_max",
        "float",
        "my_balancer",
        "load_shed_2",
        "id3",
        "current_project",
        "12v_lifepo4",
        "temp_pack",
        "energy_count",
    ],
)
def test_a_word_in_a_devices_name_vetoes_nothing(device):
    own = bms(f"sensor.{device}_{{}}")
    others = {
        f"sensor.{device}_balancing_current": [0, 1],
        f"sensor.{device}_power_tube_temperature": [44, 45],
        f"sensor.{device}_min_voltage_cell": [2, 3],
    }
    assert titles(choose(own | others | HOUSE)) == set(own)


@pytest.mark.parametrize("cells", [True, False])
@pytest.mark.parametrize(
    "patterns",
    [
        ("battery_1_{}", "battery_2_{}"),
        ("garage_{}", "shed_{}"),
        ("bms_{}", "bms_{}_2"),
        ("pack_a_{}", "pack_b_{}"),
        ("{} (left)", "{} (right)"),
        ("bms_{}", "bms_2_{}"),
        ("N/c0/battery/1/{}", "N/c0/battery/2/{}"),
    ],
)
def test_every_battery_is_found_with_its_own_values(patterns, cells):
    both = [bms(pattern, cells) for pattern in patterns]
    values = both[0] | both[1] | HOUSE
    found = likeliest(find_batteries(candidates(values), {}))
    assert [titles(battery) for battery in found] == [set(each) for each in both]
    with pytest.raises(InputError, match=r"2 batteries.*--battery"):
        choose(values)
    for battery, own in zip(found, both, strict=True):
        assert titles(choose(values, battery.name)) == set(own)
        assert titles(choose(values, current=next(iter(own)))) == set(own)


@pytest.mark.parametrize("case", [str, str.lower, str.upper])
@pytest.mark.parametrize(
    ("own", "others"),
    [
        (
            {"VBat(V)": PACK_V, "Pcharge1(W)": [66, 0], "Pdischarge1(W)": [0, 119]},
            {"Vpv1(V)": [0, 310.5], "Ipv1(A)": [0, 7], "Vac1(V)": [230.5, 231]},
        ),
        (
            {
                "BatteryVoltage": PACK_V,
                "BatteryChargingCurrent": [5, 0],
                "Battery_Discharge_Current": [0, 9],
            },
            {"PVInputVoltage": [0, 310.5], "PVInputCurrent": [0, 7]},
        ),
        (
            {"batVolt(V)": PACK_V, "batCurrent(A)": AMPS, "BatterySOC": SOC, "CellTempAvg": WARM_C},
            {"RVolt(V)": [230.5, 231]},
        ),
        (
            {"PackCurrent": AMPS, "HighCellVoltage": CELL_V, "LowCellVoltage": [3.2, 3.21]},
            {"MaxCellVoltageNo": [1, 3]},
        ),
    ],
)
def test_words_that_run_together_are_read_in_any_letter_case(own, others, case):
    values = {case(title): each for title, each in (others | own).items()}
    assert titles(choose(values)) == set(map(case, own))


def test_a_devices_name_is_not_parted_into_words_that_would_veto_it():
    own = bms("sensor.deltamax_{}", cells=False)
    assert titles(choose(own)) == set(own)


@pytest.mark.parametrize("pair", [("Prąd (A)", "Napięcie (V)"), ("Cu(A)", "Vo(V)")])
def test_units_alone_name_a_tables_only_current_and_voltage(pair):
    own = dict(zip(pair, (AMPS, PACK_V), strict=True))
    assert titles(choose(own)) == set(own)
    with pytest.raises(InputError, match="--column"):
        choose(own | {"Sieć (V)": [230.5, 231]})


@pytest.mark.parametrize("mains", ["voltage", "Netspanning"])
def test_a_higher_voltage_is_not_taken_over_the_one_that_is_named_as_the_batterys(mains):
    values = {"battery_current": AMPS, "battery_voltage": PACK_V, mains: [230.5, 231]}
    with pytest.raises(InputError, match=f"may be 'battery_voltage' or '{mains}'"):
        choose(values)
    assert choose(values, voltage="battery_voltage").voltage.title == "battery_voltage"


def test_a_battery_takes_no_voltage_of_another():
    with pytest.raises(InputError, match="no current and voltage of one battery"):
        choose({"battery_1_current": AMPS, "battery_2_voltage": PACK_V})


def test_an_appliances_power_is_not_the_batterys():
    with pytest.raises(InputError, match="no current and voltage of one battery"):
        choose({"kettle_power": [0, 2000], "battery_voltage": PACK_V})


def test_a_shunt_goes_with_the_cells_of_a_bms():
    shunt, own = {"smartshunt_current": AMPS}, bms("jk_{}")
    taken = set(own) - {"jk_current"} | set(shunt)
    assert titles(choose(own | shunt)) == set(own)
    assert titles(choose(own | shunt, current="smartshunt_current")) == taken
    del own["jk_current"]
    assert titles(choose(own | shunt)) == taken


def test_other_small_batteries_of_the_house_lend_nothing():
    own = {"battery_current": AMPS} | {f"battery_cell_{n}": CELL_V for n in range(1, 5)}
    others = {"phone_battery_level": SOC, "phone_battery_temperature": WARM_C}
    assert titles(choose(own | others | {"door_battery_voltage": [2.9, 3]})) == set(own)


def test_modules_in_series_are_one_battery():
    cells = {f"M{m}_Cell{n}_Voltage": CELL_V for m in (1, 2) for n in (1, 2)}
    battery = choose({"Current": AMPS, "Voltage": PACK_V} | cells)
    assert [cell.title for cell in battery.cells] == list(cells)


def test_the_limits_of_current_are_no_currents():
    values = {"charge_current": [50, 50], "discharge_current": [100, 90], "voltage": PACK_V}
    assert choose(values | {"power": [-60, 90]}).by_power
    with pytest.raises(InputError, match="found no current"):
        choose(values)


def test_a_power_with_a_sign_comes_before_a_current_without():
    assert choose({"current": [5, 9], "power": [-60, 90], "voltage": PACK_V}).by_power


def test_a_current_as_large_as_the_power_is_in_watts():
    known = [
        c._replace(unit_known=True) for c in candidates({"power": [-66, 119], "voltage": PACK_V})
    ]
    amps, watts = (candidates({"current": values}) for values in (AMPS, [-66, 119]))
    assert not choose_battery("t", known + amps, {}, []).by_power
    assert choose_battery("t", known + watts, {}, []).by_power
