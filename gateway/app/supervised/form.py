"""The batteries that were found, and the answers in the app's form, as a config's packs."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from gateway.core.errors import suggest
from gateway.core.values.section import Positive, Section
from gateway.inputs.discovery.draft import Wishes
from gateway.inputs.discovery.entities import Survey, slug
from gateway.inputs.discovery.from_topics import draft_from_entities

_WHERE = "on the app's Configuration tab"
_OURS = "_gateway"


class _Answers(Section):
    capacity_ah: Annotated[Positive | None, BeforeValidator(lambda ah: ah or None)] = None
    """The form has 0 for no answer."""
    series: int | None = Field(default=None, ge=1)
    cell_min_v: Positive | None = None
    cell_max_v: Positive | None = None
    current_positive: Literal["charge", "discharge"] | None = None
    in_parallel: bool | None = None


class _OfOne(_Answers):
    name: str
    ignore: bool = False


class Form(_Answers):
    """What is answered at the top holds for each battery that has no answer of its own."""

    batteries: list[_OfOne] = Field(default_factory=list)


class Known(Section):
    """A battery as it was first found. It is kept, so that no later look changes its reading."""

    name: str
    table: dict[str, Any]
    guessed: list[str]
    may_be_in_parallel: bool


class Filled(NamedTuple):
    tables: dict[str, Any]
    """`packs` and `banks`. A battery whose capacity is not known is left out."""
    questions: list[str]


def with_new(known: Mapping[str, Known], survey: Survey) -> dict[str, Known]:
    """By the registry's key of each one's current, which stays when it is renamed."""
    wishes = Wishes("", None, None, {}, Path())
    draft = draft_from_entities(survey.heard, survey.batteries, wishes, {"mqtt": {"url": ""}})
    tables = tomllib.loads(draft.text()).get("packs", {})
    batteries = dict(known)
    for found, (name, table) in zip(survey.batteries, tables.items(), strict=True):
        key = survey.keys.get(found.flow[0], found.flow[0])
        # One whose integration was set up anew keeps its name, and so what was learned of it.
        for other in [
            k
            for k, each in batteries.items()
            if each.name == name and k not in (key, *survey.keys.values())
        ]:
            del batteries[other]
        is_taken = any(each.name == name for each in batteries.values())
        guessed = [each[-1] for each in draft.guesses if each[1] == name]
        first = Known(
            name=f"{name}_{len(batteries) + 1}" if is_taken else name,
            table=table,
            guessed=guessed,
            may_be_in_parallel=name in draft.bank,
        )
        batteries.setdefault(key, first).may_be_in_parallel |= name in draft.bank
    return batteries


def filled(known: Mapping[str, Known], form: Form) -> Filled:
    by_name = {_plain(each.name): each for each in known.values()}
    own = {_plain(answers.name): answers for answers in form.batteries}
    questions = [
        f"No battery is called '{own[name].name}'. {suggest(name, by_name)} Correct it {_WHERE}."
        for name in own.keys() - by_name.keys()
    ]
    packs = {}
    parallel: dict[bool | None, list[str]] = {True: [], False: [], None: []}
    for name, battery in by_name.items():
        given = form.model_dump(exclude_none=True)
        given |= own[name].model_dump(exclude_none=True) if name in own else {}
        if given.get("ignore"):
            continue
        if "capacity_ah" in battery.guessed and "capacity_ah" not in given:
            questions.append(f"What is the capacity of {name}? Enter it in Ah {_WHERE}.")
            continue
        if "series" in battery.guessed and "series" not in given:
            series = battery.table["series"]
            questions.append(f"Has {name} {series} cells in series? Enter their number {_WHERE}.")
        packs[battery.name] = _answered(battery, given)
        if battery.may_be_in_parallel or (name in own and own[name].in_parallel):
            parallel[given.get("in_parallel")].append(battery.name)
    if len(parallel[None]) > 1:
        names = " and ".join(map(_plain, parallel[None]))
        questions.append(f"Are {names} in parallel? They are at one voltage. Say so {_WHERE}.")
    if not known:
        questions.append(
            "No battery was found. It needs entities for its current and its voltage that are "
            "enabled and available. The app's documentation says how to name them yourself."
        )
    banks = {"battery_bank": {"packs": parallel[True]}} if len(parallel[True]) > 1 else {}
    return Filled({"packs": packs, "banks": banks}, questions)


def _answered(battery: Known, given: Mapping[str, Any]) -> dict[str, Any]:
    """A number of cells that was counted is not open to an answer."""
    table = dict(battery.table)
    table["capacity_ah"] = given.get("capacity_ah", table["capacity_ah"])
    if "series" in battery.guessed:
        table["series"] = given.get("series", table["series"])
    table["limits"] = {key: given[key] for key in ("cell_min_v", "cell_max_v") if key in given}
    if positive := given.get("current_positive"):
        table["entities"] = table["entities"] | {"positive": positive}
    return table


def _plain(name: str) -> str:
    """The device's name, however it is typed."""
    return slug(name).removesuffix(_OURS)
