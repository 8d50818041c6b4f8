"""The papers' filter for a single fitted cell, and the methods and kinds of FFRLS by name.

The config and the command line take their choices from here. A class is imported only when it is
used, so that `--help` needs no NumPy.
"""

METHODS = {
    "ekf": "gateway.estimation.papers.methods:Ekf",
    "ukf": "gateway.estimation.papers.methods:Ukf",
    "spherical-ukf": "gateway.estimation.papers.methods:SphericalUkf",
    "coulomb": "gateway.estimation.papers.methods:Coulomb",
    "clcs": "gateway.estimation.papers.methods:Clcs",
    "dclcs": "gateway.estimation.papers.methods:Dclcs",
}
FIXED_GAIN_METHODS = "coulomb", "clcs", "dclcs"
IDENTIFIERS = {
    "default": "gateway.estimation.ffrls:DifferenceFfrls",
    "off": "gateway.estimation.ffrls:Identifier",
    "plain": "gateway.estimation.papers.ffrls_published:PlainFfrls",
    "ge": "gateway.estimation.papers.ffrls_published:GeFfrls",
}
