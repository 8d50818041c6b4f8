"""The names that the config and the command line offer. `lab/papers` has all but the defaults."""

FIXED_GAIN_METHODS = "coulomb", "clcs", "dclcs"
METHOD_NAMES = "ekf", "ukf", "spherical-ukf", *FIXED_GAIN_METHODS
FFRLS_NAMES = "default", "off", "plain", "ge"
