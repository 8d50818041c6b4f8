"""The methods by name."""

from gateway.estimation.closed_loop import Clcs, Coulomb, Dclcs
from gateway.estimation.ekf import Ekf
from gateway.estimation.ffrls import DifferenceFfrls
from gateway.estimation.ffrls_published import GeFfrls, PlainFfrls
from gateway.estimation.identifier import Identifier
from gateway.estimation.ukf import SphericalUkf, Ukf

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
