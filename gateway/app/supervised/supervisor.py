"""What the Supervisor gives an app: the broker with its login, and the way to Home Assistant."""

from typing import Any

import aiohttp

from gateway.inputs.home_assistant.client import UnreachableError

PROXY_ADDRESS = "172.30.32.2"
PAGE_PORT = 8471
_ANSWER_S = 10.0


async def given_settings(url: str, token: str) -> dict[str, Any]:
    """As tables of a config."""
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_ANSWER_S)) as session,
            session.get(
                f"{url}/services/mqtt",
                headers={"Authorization": f"Bearer {token}"},
                raise_for_status=True,
            ) as answer,
        ):
            broker = (await answer.json(content_type=None))["data"]
    except (aiohttp.ClientError, TimeoutError, ValueError, LookupError):
        raise UnreachableError(
            "There is no MQTT broker. Install and start the Mosquitto broker app, and add the MQTT "
            "integration."
        ) from None
    scheme = "mqtts" if broker.get("ssl") else "mqtt"
    login = {key: broker[key] for key in ("username", "password") if broker.get(key)}
    return {
        "mqtt": {"url": f"{scheme}://{broker['host']}:{broker['port']}", **login},
        "home_assistant": {"url": f"{url.replace('http', 'ws', 1)}/core/websocket", "token": token},
    }
