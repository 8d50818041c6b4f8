"""A picture of a fit."""

from typing import BinaryIO

from gateway.core.errors import InputError, install_command
from gateway.lab.fitting.fit import Fit

try:
    from matplotlib.figure import Figure
except ImportError:
    raise InputError(f"plots need an extra package: {install_command('matplotlib')}") from None


def plot_fit(fit: Fit, stream: BinaryIO, suffix: str) -> None:
    """`suffix` is that of the file, and chooses the format."""
    model = fit.model
    rows = fit.rows
    figure = Figure(figsize=(12, 8), layout="constrained")
    (ocv, resistance), (voltage, error) = figure.subplots(2, 2)
    for row in range(0, len(model.temperature_c), 1 + len(model.temperature_c) // 6):
        ocv.plot(100 * model.ocv_soc, model.ocv_v[row], label=f"{model.temperature_c[row]:.0f} °C")
        resistance.semilogy(100 * model.soc, 1000 * model.r0_ohm[row])
    for _, part in fit.by_test():
        error.plot(100 * rows.soc[part], 1000 * fit.residuals_v[part], linewidth=0.4)
    hours = rows.elapsed_s[part].cumsum() / 3600
    voltage.plot(hours, rows.voltage_v[part], linewidth=0.5, label="measured")
    voltage.plot(hours, (rows.voltage_v - fit.residuals_v)[part], linewidth=0.5, label="model")
    ocv.set(xlabel="SoC (%)", ylabel="OCV (V)")
    resistance.set(xlabel="SoC (%)", ylabel="R0 (mΩ)")
    voltage.set(xlabel="Hours into the last test", ylabel="Voltage (V)")
    error.set(xlabel="SoC (%)", ylabel="Measured less model, all tests (mV)", ylim=(-150, 150))
    ocv.legend()
    voltage.legend()
    figure.savefig(stream, format=suffix[1:] if suffix in (".svg", ".pdf") else "png")
