"""The methods and the kinds of FFRLS, by the names of `core/values/methods.py`."""

from gateway.core.estimation.ffrls import DifferenceFfrls, Identifier
from gateway.lab.papers.ffrls_published import GeFfrls, PlainFfrls
from gateway.lab.papers.methods import Clcs, Coulomb, Dclcs, Ekf, SphericalUkf, Ukf

METHODS: dict[str, type[Ekf]] = {
    "ekf": Ekf,
    "ukf": Ukf,
    "spherical-ukf": SphericalUkf,
    "coulomb": Coulomb,
    "clcs": Clcs,
    "dclcs": Dclcs,
}
IDENTIFIERS: dict[str, type[Identifier]] = {
    "default": DifferenceFfrls,
    "off": Identifier,
    "plain": PlainFfrls,
    "ge": GeFfrls,
}
