"""The stored form of every record: the names of its fields in the file, and in the code.

The names in the file never change. If a field is renamed in the code, its entry here becomes
`stored=new_name`; until then this module refuses to load. A field may be added if it has a default.
What a record holds besides must be listed as rebuilt, so that nothing is left out by mistake.
"""

import dataclasses
from typing import Any

from gateway.core.checks import (
    cell_voltage,
    common_voltage,
    current,
    response,
    still_current,
    still_voltage,
)
from gateway.core.checks.chemistry_choice import ChemistryChoice
from gateway.core.checks.model_fit import FitTest
from gateway.core.checks.screens.screen import LastingFaults
from gateway.core.checks.screens.senders import Scores
from gateway.core.checks.screens.temperatures import Refusing
from gateway.core.checks.sensors import SensorChecks
from gateway.core.estimation.averaging import Averager, Count, Load
from gateway.core.estimation.cell_filter import CellState
from gateway.core.estimation.gaussian_sum import GaussianSum
from gateway.core.estimation.health import SelfDischarge
from gateway.core.estimation.hypotheses import Gaps
from gateway.core.estimation.kalman import Gaussian
from gateway.core.estimation.mean_filter import MeanState
from gateway.core.estimation.restart import EarlierStates, KeptEstimator
from gateway.core.estimation.rewind import KeptBlock
from gateway.core.estimation.separation import Agreement, Separation
from gateway.core.estimation.single_cells import KeptCells
from gateway.core.estimation.smoother import Points
from gateway.core.estimation.state import FilterState, Hindsight
from gateway.core.learning.scheduler import Progress
from gateway.core.model.cell import CellModel, Uncertainty
from gateway.core.model.prior import Setup
from gateway.core.model.uncertain_model import Curve, UncertainModel
from gateway.core.monitor import loads
from gateway.core.monitor.days import Day, Standing
from gateway.core.monitor.energy import Forecaster
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.monitor import KeptMonitor
from gateway.core.monitor.resistance import ResistanceGrowth
from gateway.core.monitor.touches import Forecast, Mark, Touches
from gateway.core.monitor.voltages import KeptVoltages
from gateway.core.restart import Kept
from gateway.core.values.findings import Verdict
from gateway.store.records import BankTotals, Checkpoint, EntityKeys, Stamp, StoredModel

FIELDS: dict[type, dict[str, str]] = {}
"""By type: each stored name, with the field that it stands for."""
EXACT_TABLES = ("replayed",)
"""These hold times and checksums, so they are never rounded."""


def _record(kind: Any, stored: str, rebuilt: str = "") -> None:
    names = {name.partition("=")[0]: name.rpartition("=")[2] for name in stored.split()}
    is_tuple = issubclass(kind, tuple)
    own = kind._fields if is_tuple else [field.name for field in dataclasses.fields(kind)]
    if differing := {*names.values(), *rebuilt.split()} ^ set(own):
        raise TypeError(f"{kind.__name__} and its stored schema differ in {sorted(differing)}")
    FIELDS[kind] = names


_record(Checkpoint, "kept next_seq stamp clean replayed published")
_record(Stamp, "wall_s wall_trusted boot_id monotonic_s")
_record(Kept, "monitor estimator single_cells progress faults dead_band_a found_series")
_record(BankTotals, "totals")
_record(EntityKeys, "registered")

# The estimator
_record(KeptEstimator, "filters checks heard_s awake_s model_print series rated_ah")
_record(EarlierStates, "states model_print blocks")
_record(KeptBlock, "time_s averager readings")
_record(KeptCells, "arrays checks")
_record(
    FilterState,
    "time_s averager mean cells hindsight fit choice setup is_full separation",
    rebuilt="block likeliest_curve cells_curve",
)
_record(
    Averager,
    """load total closed sums opened lead_v unread_s awake_s gap_s after_gap current_a asleep_s
    slept_s read_a blank_s longest_awake_s""",
)
_record(Load, "lags_a slow_sigma_a usual_a usual_net_a lost_s hidden_as habit_a2")
_record(Count, "elapsed_s charge_as measured_s charge_variance_as2")
_record(
    MeanState,
    """hypotheses summary temperature_c extra_noise_v2 gaps since_restart_s since_thinned_s
    since_resize_s since_full_s absorbed_soc departed_s nis""",
)
_record(GaussianSum, "curve is_far_off log_weight mean covariance")
_record(Gaussian, "mean covariance")
_record(Gaps, "seen charged used counted_soc")
_record(
    CellState,
    "known difference ffrls sums stepped mean_soc temperature_c age_s",
    rebuilt="bursts described",
)
_record(Hindsight, "mean cells window_opened_s window_closes_s revised_s")
_record(Points, "time_s base gain variance")
_record(FitTest, "looks cause rival_s rival_soc stepped_soc")
_record(ChemistryChoice, "is_made risen_soc fallen_soc moved_soc overfill_soc voltage_v rival_odds")
_record(Separation, "older newer apart_soc count_sigma have_parted unseen_as2 suspect_s")
_record(Agreement, "summary total unseen_as2")
_record(Setup, "chemistry series size")

# The checks
_record(LastingFaults, "senders thermometers")
_record(Scores, "are_two cell soc interval")
_record(Refusing, "sensor believed_c last_c")
_record(SensorChecks, "readings contactor booting string pack_v frozen spikes peers current leaps")
_record(still_voltage.Spell, "usual moves values since_s readings beyond_s is_held")
_record(still_voltage.FrozenReadings, "spell")
_record(still_voltage.FrozenString, "spell pack_v lowest_a highest_a")
_record(still_voltage.FrozenPackVoltage, "spell cells_v")
_record(common_voltage.OpenContactor, "least_v read_s is_open was_charging")
_record(common_voltage.Booting, "trial_v")
_record(common_voltage.Leaps, "moved_soc believed leap")
_record(common_voltage.Level, "time_s voltage_v current_a moved_soc")
_record(cell_voltage.FrozenCells, "value_v load_a median_v since_s stuck_readings is_named")
_record(cell_voltage.LoneSpikes, "level_v current_a is_held jitter_v2")
_record(
    cell_voltage.Peers,
    """held_v held_a read_s apart_v place_v placed_at_v placed_s gain odd_readings suspect common_v
    pack_v current_a moves_v2 scatter_v centred_s""",
)
_record(
    current.CurrentCheck,
    "probe response still diagnosis expected expected_s fault dead_band_c is_flickering",
)
_record(current.Probe, "cell interval_s last_v read_s level_v")
_record(
    still_current.StillCurrent,
    """fault onset_s earlier_v last first entry exit left_since_s usual_s missed course
    belied_from_s belied_s believed_c dropped_s flickers_until_s has_dropped_out
    was_false_from_s""",
)
_record(still_current.Jump, "before earlier_v time_s readings")
_record(still_current.Course, "fast_c slow_c unknown_c low_v high_v turn rising swings_s")
_record(response.Point, "time_s current_c voltage_v")
_record(response.Response, "steps start last judged_s has_news range_c")
_record(response.Expected, "instant lowest highest plateau_v answer")
_record(
    response.Diagnosis,
    """fault since_s resistance is_clear lapses_s has_wrapped range_c discharged charged
    disproved_resistance""",
)

# The monitor
_record(
    KeptMonitor,
    """meter events since_whole_day_s offenders self_discharge voltages forecaster resistance
    day""",
)
_record(loads.Draw, "charge_as time_s")
_record(Forecaster, "loads touches", rebuilt="rundowns")
_record(loads.Loads, "recent usual charge_as sums_a2s peak_a")
_record(loads.Load, "mean_a peak_a temperature_c seen_soc")
_record(Touches, "mean covariance spread given_kwh marks")
_record(Mark, "forecast soc given_kwh")
_record(Forecast, "left_kwh full_kwh strain last_soc_sigma variance")
_record(ResistanceGrowth, "first age_s age_soc unsampled_soc weight mean variance own_sigma")
_record(
    Day,
    """number first_s last_s seen_s energy_kwh at_rest_kwh charge_ah peak_a lowest_soc highest_soc
    by_soc_s by_temperature_s standing""",
)
_record(
    Standing,
    """capacity_ah capacity_sigma_ah capacity_pct capacity_sigma_pct resistance_pct weakest_cell
    weakest_cell_pct""",
)
_record(
    Meter,
    "in_kwh out_kwh in_ah out_ah cycles recent_current_a draw since_full_s since_below_s",
    rebuilt="running_s last_s",
)
_record(Verdict, "event holds text evidence cell subject", rebuilt="start_after_s time_s")
_record(SelfDischarge, "days normal right")
_record(KeptVoltages, "table timeout_s")

# Learning
_record(Progress, "teaching untried unfitted untried_s lowest_soc highest_soc peak_soc")
_record(StoredModel, "model learned_from")
_record(
    UncertainModel,
    """source cell curves capacity_sigma resistance_sigma offset_a offset_sigma_c axis_sigma
    seen_soc seen_c error_v""",
)
_record(Curve, "family odds ocv_v modes_v hysteresis_share full_v series chemistry")
_record(
    CellModel,
    """description capacity_ah coulombic_efficiency voltage_min_v voltage_max_v hysteresis_rate
    net_hysteresis temperature_c ocv_soc ocv_v soc r0_ohm branch_ohm branch_tau_s hysteresis_v
    instant_hysteresis_v uncertainty library_name""",
)
_record(Uncertainty, "bias_v noise_v bias_span capacity polarisation soc")
