"""The tuning of the papers' filter. Currents are C-rates, and SoC is a fraction."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SingleCellTuning:
    """Of the papers' filter for one fitted cell. It was found by a search on lab runs."""

    # The start, for a cell that is found in use
    told_soc_sigma: float = 0.2
    branch_share: tuple[float, ...] = (1.0, 0.65, 1.7)  # of the present current
    branch_sigma_share: tuple[float, ...] = (1.3, 1.0, 0.65)  # of the load
    start_hysteresis_sigma: float = 0.48
    rested_c: float = 0.01  # what is left in the branches of a rested cell
    start_r0_sigma: float = 0.3  # relative
    rested_odds_under_load: float = 0.15
    rested_odds_at_rest: float = 100.0

    # Process noise
    soc_per_root_hour: float = 0.0003  # a cycler's count is nearly exact
    pack_soc_drift_per_root_hour: float = 0.001  # a BMS's is not
    offset_c_per_root_hour: float = 1e-4
    fade_per_root_cycle: float = 0.001
    bias_s: float = 86_400.0  # the lasting error of the voltage is a new one after this
    asleep_sigma_c: float = 0.01  # for an hour at a time, so one point per root hour
    branch_resistance_sigma: float = 0.4  # relative
    branch_tau_sigma: float = 0.3  # relative
    hysteresis_sigma: float = 0.075

    # Measurement noise
    noise_s: float = 290.0  # readings within this time share one vote
    bias_floor_v: float = 0.0034
    sensor_sigma_v: float = 0.001
    polarisation_per_r0_change: float = 0.5  # if R0 is off the model, so are the slow branches
    scatter_weight: float = 0.4  # of the innovations' recent scatter
    curvature_weight: float = 0.45  # of the curve's departure from its secant
    secant_sigmas: float = 1.7  # about √3, where a Gaussian's sigma points lie
    polarisation_slope_weight: float = 0.12  # it grows towards empty, but unreliably
    slow_hysteresis_rate: float = 20.0  # for each capacity moved: the slowest turn that is likely
    turning_weight: float = 6.0  # the voltage counts for little while that would give another
    usual_turning_gap: float = 0.5  # what short reversals leave between the two turns
    soc_sigma_floor: float = 0.0015  # a reference's own error

    # A sensor is either good or off by a lot; a cell is either as modelled or worn.
    good_offset_sigma_c: float = 0.0003
    poor_offset_sigma_c: float = 0.02
    poor_offset_odds: float = 0.35
    worn_capacity_sigma: float = 0.19  # relative
    worn_capacity_odds: float = 0.05
    worn_resistance_share: float = 0.23  # so much more R0 makes a worn cell e times as likely
    pack_capacity_sigma: float = 0.02  # a pack's cells are never the very one that was fitted
    pack_soc_sigma_floor: float = 0.005  # likewise
