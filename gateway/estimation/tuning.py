"""The one set of tuning, for every cell. docs/method.md says how it was chosen.

Currents are C-rates and SoC is a fraction, so that nothing here depends on a cell's size.
"""

# Start
TOLD_SOC_SIGMA = 0.2
START_BRANCH_SHARE = (1.0, 0.65, 1.7)
START_BRANCH_SIGMA_SHARE = (1.3, 1.0, 0.65)
START_HYSTERESIS_SIGMA = 0.48
START_RESTED_C = 0.01
START_R0_SIGMA = 0.3
RESTED_ODDS_UNDER_LOAD = 0.15
RESTED_ODDS_AT_REST = 100.0

# Process noise
SOC_DRIFT_PER_ROOT_HOUR = 0.0003
PACK_SOC_DRIFT_PER_ROOT_HOUR = 0.001
BRANCH_RESISTANCE_SIGMA = 0.4
BRANCH_TAU_SIGMA = 0.3
HYSTERESIS_SIGMA = 0.075
OFFSET_DRIFT_C_PER_ROOT_HOUR = 1e-4
CAPACITY_DRIFT_PER_ROOT_CYCLE = 0.001
BIAS_CORRELATION_S = 86_400.0

# Measurement noise
NOISE_CORRELATION_S = 290.0
# The cells of a pack are corrected no more often than this. Between, their filters coast.
CELL_CORRECTION_S = 4.5
SENSOR_SIGMA_V = 0.001
BIAS_FLOOR_V = 0.0034
POLARISATION_PER_R0_CHANGE = 0.5
SCATTER_WEIGHT = 0.4
CURVATURE_WEIGHT = 0.45
SECANT_SIGMAS = 1.7
# Slow polarisation grows towards empty, but too unreliably to read SoC from at full weight.
POLARISATION_SLOPE_WEIGHT = 0.12
# While a slower turn of hysteresis would give another voltage, the voltage counts for little.
SLOW_HYSTERESIS_RATE = 20.0
TURNING_WEIGHT = 6.0
USUAL_TURNING_GAP = 0.5
SOC_SIGMA_FLOOR = 0.0015

# A sensor is either good or off by a lot; a cell is either as modelled or worn.
GOOD_OFFSET_SIGMA_C = 0.0003
POOR_OFFSET_SIGMA_C = 0.02
POOR_OFFSET_ODDS = 0.35
WORN_CAPACITY_SIGMA = 0.19
WORN_CAPACITY_ODDS = 0.05
# A resistance this far from the model makes a different capacity e times as likely.
WORN_RESISTANCE_SHARE = 0.23
# The cells of a pack are never the very cell that was fitted.
PACK_CAPACITY_SIGMA = 0.02
PACK_SOC_SIGMA_FLOOR = 0.005

# The tracker and the learner, which work on rows
COUNT_DRIFT_PER_ROOT_CYCLE = 0.004
COUNT_DRIFT_PER_ROOT_HOUR = 0.0007
FADE_PER_ROOT_CYCLE = 0.003
RESISTANCE_WANDER = 0.15
HYSTERESIS_IDLE_C = 0.008
TRACKER_HYSTERESIS_SIGMA = 0.3
TRACKER_BIAS_SPAN = 0.07
TRACKER_BIAS_S = 6 * 3600.0
TRACKER_DROP_SHARE = 0.08
TRACKER_SOC_BLUR = 0.004
TRACKER_NOISE_SHARE = 0.65
WAKING_HYSTERESIS = 0.0
LEVEL_V_PER_C = 0.00025
LEVEL_SOC_PER_C = 0.0003
UNFAMILIAR_C = 15.0
# Polarisation beyond the model's, in the mean and as a sigma: of a library cell, and in new cold
UNKNOWN_CREEP = 1.5
UNKNOWN_COLD_V_PER_C = 0.006
MILD_C = 20.0
UNKNOWN_LOAD_C = 0.1
FRESH_EVIDENCE = 2.0
CHALLENGER_ODDS = 1e-5
BOOT_CHALLENGER_ODDS = 0.02
UNSEEN_USE_ODDS = 0.3
UNSEEN_LOAD_C = 0.3

# How the cells of a string differ from its median cell
CELL_SOC_SIGMA = 0.04
CELL_CAPACITY_SIGMA = 0.06
CELL_BIAS_V = 0.003
CELL_NOISE_V = 0.002
CELL_BIAS_SPAN = 1.0
CELL_POLARISATION_SIGMA = 0.15
LEAST_SOC_JUMP = 0.01
# When more cells than this jump at once the frames are sound, and the current was mistimed.
MOST_SPIKES_AT_ONCE = 2

# FFRLS: corrections to R0, R1 and log(tau1)
FFRLS_RESISTANCE_SIGMA = 0.45
# Times the square of the cell file's polarisation sigma: a fitted tau1 is best left nearly alone.
FFRLS_LOG_TAU_SIGMA = 0.5
FFRLS_MEMORY_SAMPLES = 90.0
FFRLS_NOISE_V = 0.003
FFRLS_NOISE_SHARE = 0.02
