"""The filters and parameter identifiers by name: the defaults, and the papers' others.

The config and the command line take their choices from here. A class is imported only when it is
used, so that `--help` needs no NumPy.
"""

METHODS = {
    "ekf": "gateway.estimation.ekf:Ekf",
    "ukf": "gateway.estimation.methods.ukf:Ukf",
    "spherical-ukf": "gateway.estimation.methods.ukf:SphericalUkf",
    "coulomb": "gateway.estimation.methods.closed_loop:Coulomb",
    "clcs": "gateway.estimation.methods.closed_loop:Clcs",
    "dclcs": "gateway.estimation.methods.closed_loop:Dclcs",
}
IDENTIFIERS = {
    "default": "gateway.estimation.ffrls:DifferenceFfrls",
    "off": "gateway.estimation.identifier:Identifier",
    "plain": "gateway.estimation.methods.ffrls_published:PlainFfrls",
    "ge": "gateway.estimation.methods.ffrls_published:GeFfrls",
}
