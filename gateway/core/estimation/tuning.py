"""The one set of tuning, for every cell. docs/developers/method.md says how it was chosen.

Currents are C-rates and SoC is a fraction, so that nothing here depends on a cell's size. A sigma
"per root" something is that of a random walk.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Terms:
    """The special cases. Each can be switched off, and `benchmarks.terms` says what it earns."""

    cold_drop: bool = True  # a cold cell polarises more than the library's
    faded_knee: bool = True  # LFP's last knee fades after the charge
    extra_noise: bool = True  # a bus may be noisier than the model
    cautious_variances: bool = True  # a flat curve is no evidence by itself
    gap_habits: bool = True  # a pack's gaps hide what its earlier ones hid
    trips_hold_capacity: bool = True  # many short trips say little of the capacity
    second_capacity: bool = True  # a young pack's fit also tries a far other capacity
    emptied: bool = True  # a mild load down the last knee shows where empty is


@dataclass(frozen=True)
class Tuning:
    """Of the mean filter, the cells' filters and the learner."""

    terms: Terms = Terms()

    # Averaging. The circuit is linear, so an interval is short only to follow the curve's bends.
    interval_longest_s: float = 180.0  # at rest
    interval_shortest_s: float = 20.0  # under a heavy load
    interval_soc: float = 0.005  # a knee is about twice as wide
    first_load_c: float = 0.3  # the usual load, before any has been seen
    load_memory_s: float = 7200.0  # about one trip

    # The count
    told_soc_sigma: float = 0.2  # of an initial SoC that the user gives
    count_per_root_cycle: float = 0.004  # a sensor's gain error, and the coulombic efficiency's
    count_per_root_hour: float = 0.0007  # self-discharge and balancing
    fade_per_root_cycle: float = 0.003  # ageing, and what temperature does to the capacity
    offset_c_per_root_hour: float = 1e-4  # a Hall sensor's drift
    lost_load_share: float = 1.5  # sigma of a load that is not measured, in usual loads
    lost_load_memory_s: float = 3600.0  # how long a household or a journey keeps its load
    dead_band_memory_s: float = 30 * 86_400.0  # a standby draw keeps its size for weeks

    # Gaps
    gap_soc_per_root_hour: float = 0.003  # of a pack that rested: standby draw and self-discharge
    gap_charged_odds: float = 0.25  # before any gap has been seen
    gap_used_odds: float = 0.05  # rarer, since a BMS is awake whenever its pack gives power
    gap_stopped_odds: float = 0.3  # that the load stopped too, as in a power cut
    gap_prior_count: float = 3.0  # how many gaps these two are worth
    gap_memory_count: float = 50.0  # habits change
    gap_load_c: float = 0.3  # how fast an unseen charge or trip moves the SoC

    # The voltage's error
    bias_floor_v: float = 0.0034  # a BMS's own accuracy
    bias_span_soc: float = 0.07  # the error is a new one after this much charge
    bias_s: float = 6 * 3600.0  # or after this time
    drop_share: float = 0.08  # of the drop under load, that the circuit gets wrong
    soc_blur: float = 0.004  # a knee comes this much sooner or later on each cycle
    noise_share: float = 0.65  # of the lasting error, as noise from one interval to the next
    noise_memory: float = 0.03  # each interval's share in the learned extra noise
    most_noise_v: float = 0.025  # more is no noise, but a wrong state
    unfamiliar_c: float = 15.0  # the drop's error doubles this far from the known temperatures
    cold_v_per_c: float = 0.005  # drop that a library cell may have beyond its model's, in the cold
    cold_memory_c: float = 15.0  # its error is a new one after this change of temperature
    mild_c: float = 20.0  # degC; below this, diffusion slows by more than the library knows
    resistance_wander: float = 0.15  # relative, over a cycle, a day or 10 degC
    hysteresis_idle_c: float = 0.008  # a smaller current may be the sensor's offset
    hysteresis_sigma: float = 0.3  # of its state, which runs from -1 to 1

    # The Gaussian sum
    most_hypotheses: int = 520  # ten kinds at every SoC, each as configured and far off
    far_off_odds: float = 0.1  # that capacity or offset is not nearly as configured
    far_off_offset: float = 6.0  # times the usual sigma
    far_off_fade: float = 0.55  # log; one string of two or three was counted, or not
    far_off_resistance: float = 0.3  # log; a loose terminal, or other cells
    resize_per_day: float = 0.003  # odds that a string is added or lost: about once a year
    healed_odds: float = 1.0  # each hour, that what looks so was a fault, and is over
    longest_fault_s: float = 6 * 3600.0
    other_setting_odds: float = 1e-3  # that the chemistry or the number of cells is another
    restart_odds: float = 1e-5  # that the SoC is wholly wrong, each time that it is in doubt
    boot_restart_odds: float = 0.02  # the same while a BMS may still be starting
    boot_s: float = 600.0
    restart_every_s: float = 300.0  # also how often neighbouring hypotheses are merged
    surprise_sigmas: float = 4.0  # an innovation that puts the SoC in doubt at once
    strain_sigmas: float = 3.0  # a state so far from its prior puts it in doubt
    settled_soc: float = 0.02  # the spread of hypotheses within which they agree
    looks_per_bias: float = 2.0  # independent looks at the voltage in one correlation time
    far_off_evidence: float = 3.0  # log odds; a flaw in the curve turns up about one look in 20
    nis_memory: float = 0.05  # each interval's share in the innovations' recent size
    long_odds: float = -9.0  # log; a rival that is this unlikely is dropped while all is calm

    # The learner
    fit_sampling_share: float = 0.2  # of the count's variance; more lets a curve fit the noise
    fit_trips_for_capacity: float = 40.0  # squared; trips of unknown start bias the capacity
    fit_emptied_load_c: float = 1.2  # a steady load below this reaches the last knee near empty
    model_shift_share: float = 0.5  # of the last model's move, as a sigma: the band spans it

    # How a cell differs from the mean cell
    cell_soc_sigma: float = 0.04  # a pack that has not been balanced for a while
    cell_capacity_sigma: float = 0.06  # relative; a used pack
    cell_soc_per_root_hour: float = 0.001  # unequal self-discharge, and balancing
    cell_fade_per_root_cycle: float = 0.001  # unequal ageing
    cell_bias_v: float = 0.0045  # a channel's own error
    cell_bias_s: float = 86_400.0  # it is a new one after this time, or after a whole cycle
    cell_noise_v: float = 0.0022
    cell_noise_s: float = 290.0  # readings within this time share one vote
    cell_polarisation_sigma: float = 0.15  # relative
    cell_step_s: float = 300.0  # differences change slowly, so their filters step this seldom
    cell_step_soc: float = 0.02  # or after this much charge
    ffrls_burst_steps: int = 30  # once resistances are known, FFRLS takes this many steps
    ffrls_pause_steps: int = 120  # and leaves out this many
    ffrls_known_sigma: float = 0.06  # relative

    # FFRLS: corrections to R0, R1 and log(tau1)
    ffrls_resistance_sigma: float = 0.45  # relative
    ffrls_log_tau_sigma: float = 0.5  # times the square of the model's polarisation sigma
    ffrls_memory_samples: float = 90.0
    ffrls_noise_v: float = 0.003
    ffrls_noise_share: float = 0.02  # of each step in voltage
