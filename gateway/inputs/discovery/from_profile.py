"""A config drafted from a log alone, on the built-in profile that fits it."""

from gateway.core.model.plausibility import is_usual
from gateway.inputs.discovery.document import Document
from gateway.inputs.discovery.draft import SET_CAPACITY, Wishes, new_document
from gateway.inputs.discovery.messages import bus_name, write_buses
from gateway.inputs.discovery.profiles import fitting_profiles
from gateway.inputs.discovery.survey import Survey


def draft_from_profile(survey: Survey, wishes: Wishes) -> Document:
    document = new_document()
    table = ("packs", wishes.name)
    fits = fitting_profiles(survey)
    buses = list(wishes.buses.values())
    if fits and not buses and len(survey.channels) > 1:
        buses = [bus_name(channel) for channel in fits[0].channels]
    write_buses(document, buses)
    if not fits:
        document.lacks = "no built-in profile fits this log. Run init with the bus's DBC file."
        document.doubt(table, document.lacks)
        return document
    best, *others = fits
    document.set(table, "profile", best.name)
    document.summary.append(f"Profile: {best.name}")
    if best.pack.id_offset:
        document.set(table, "id_offset", best.pack.id_offset)
        document.summary.append(f"Address: {best.pack.id_offset}")
    for offset in (fit.pack.id_offset for fit in others if fit.name == best.name):
        document.doubt(
            table, f"There is another such BMS. Give it a pack table with id_offset = {offset}."
        )
    sign = best.pack.current.positive
    for other in (fit for fit in others if fit.messages == best.messages and fit.name != best.name):
        differs = ", with the opposite sign of current" * (other.pack.current.positive != sign)
        if other.sign_agrees is not False:
            document.doubt(table, f"The profile {other.name} fits too{differs}.")
    if not best.has_current:
        document.doubt(
            table,
            "The log has no current, so the SoC can only follow the voltage. If another bus "
            "carries it, record both buses in one log and run init again.",
        )
    if best.sign_agrees is False:
        document.doubt(table, "The voltage shows that the current's sign is not the profile's.")
        opposite = "charge" if sign == "discharge" else "discharge"
        document.set(table, "current", {"positive": opposite})
    if doubt := best.series_doubt:
        document.doubt(table, doubt.text)
        document.set(table, "series", round(doubt.evidence["suggested"]))
    elif best.series:
        document.summary.append(f"Cells in series: {best.series}")
    if wishes.cell:
        document.set(table, "cell", wishes.cell_key)
    elif best.cells_v and not is_usual(best.pack.cell, best.cells_v):
        document.doubt(
            table,
            f"{best.cells_v:.2f} V is unusual for the profile's cell, {best.pack.cell}, so the "
            "voltages will tell the chemistry. Name it if you can, and set limits.",
        )
        document.set(table, "cell", "auto")
    if wishes.capacity_ah is None:
        document.doubt(table, f"capacity_ah is the profile's typical value: {SET_CAPACITY}")
    document.set(table, "capacity_ah", wishes.capacity_ah or best.pack.capacity_ah)
    return document
