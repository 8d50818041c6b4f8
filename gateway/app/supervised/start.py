"""From the app's form or its config file to the daemon's settings, however long that takes."""

import asyncio
import logging
from pathlib import Path
from typing import Any

import orjson

from gateway.app.settings import Settings, build_settings
from gateway.app.subscriptions import login_of
from gateway.app.supervised.form import Filled, Form, Known, filled, with_new
from gateway.app.supervised.supervisor import PAGE_PORT, PROXY_ADDRESS, given_settings
from gateway.app.supervised.waiting import showing
from gateway.core.errors import InputError
from gateway.inputs.config.documents import CONFIG_VERSION, read_toml, validate
from gateway.inputs.config.home_assistant import HomeAssistant
from gateway.inputs.discovery.entities import survey
from gateway.inputs.home_assistant.client import UnreachableError, connected
from gateway.outputs.config import Web
from gateway.outputs.files import write_text

log = logging.getLogger(__name__)

_FOUND_VERSION = 1
_AGAIN_S = 10.0
_WEB = {"enabled": True, "host": "0.0.0.0", "port": PAGE_PORT, "only_from": PROXY_ADDRESS}


async def settled(url: str, token: str, data: Path, config: Path) -> tuple[Settings, list[str]]:
    """With what is still unanswered, though it can run. Until it can, its page says why not."""
    questions = ["The app is looking for batteries."]
    async with showing(Web.model_validate(_WEB), questions):
        while True:
            try:
                settings, asked = await _settings(await given_settings(url, token), data, config)
            except InputError as error:
                settings = None
                asked = [str(error)]
            for text in asked if asked != questions else ():
                log.warning(text)
            questions[:] = asked
            if settings:
                return settings, asked
            await asyncio.sleep(_AGAIN_S)


async def _settings(
    given: dict[str, Any], data: Path, config: Path
) -> tuple[Settings | None, list[str]]:
    """A config's own login takes the place of the Supervisor's, which goes to no other address."""
    if config.is_file():  # noqa: ASYNC240
        tables, questions = Filled(read_toml(config, CONFIG_VERSION), [])
    else:
        tables, questions = await _from_form(given, data)
        if not tables["packs"]:
            return None, questions or ["Every battery that was found is ignored in the form."]
    given["mqtt"]["home_assistant"] = True
    for name, keys in given.items():
        own = tables.get(name, {})
        tables[name] = own if "url" in own else keys | own
    overrides = {"web": _WEB, "storage": {"state_dir": str(data / "state")}}
    return build_settings(tables, config.parent, config.name, None, overrides), questions


async def _from_form(given: dict[str, Any], data: Path) -> Filled:
    options = data / "options.json"
    answers = orjson.loads(options.read_bytes()) if options.exists() else {}
    form = validate(Form, answers, "the app's configuration")
    file = data / "found.json"
    known = _read_found(file)
    try:
        async with connected(login_of(HomeAssistant(**given["home_assistant"]))) as client:
            known = with_new(known, await survey(client))
    except UnreachableError as error:
        if not known:
            raise InputError(f"Home Assistant cannot be asked yet: {error}.") from None
    batteries = {key: each.model_dump() for key, each in known.items()}
    found = {"format_version": _FOUND_VERSION, "batteries": batteries}
    write_text(file, orjson.dumps(found, option=orjson.OPT_INDENT_2).decode())
    return filled(known, form)


def _read_found(file: Path) -> dict[str, Known]:
    """A damaged file is as good as none, since the batteries can be found again."""
    try:
        found = orjson.loads(file.read_bytes())
        if found["format_version"] > _FOUND_VERSION:
            raise InputError(f"{file}: written by a newer release. Update the app.")
        return {key: Known(**each) for key, each in found["batteries"].items()}
    except (OSError, ValueError, LookupError, TypeError):
        return {}
