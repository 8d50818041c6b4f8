"""Which files hold a secret that every user of the machine can read."""

import shlex
import stat
from pathlib import Path

from gateway.app.settings import Settings
from gateway.inputs.config.documents import CONFIG_VERSION, read_toml

SECRET_KEYS = "password", "token"


def exposed_secrets(settings: Settings, config: Path | None) -> list[str]:
    """A warning for each. Their modes are left alone, since a service's user may depend on them."""
    brokers = [settings.mqtt, *(t.broker for _, t in settings.topic_tables() if t.broker)]
    files = [file for broker in brokers for file in (broker.password_file, broker.key_file)]
    files += [section.token_file for section in (settings.web, settings.home_assistant) if section]
    if config and config.is_file() and _has_password(read_toml(config, CONFIG_VERSION)):
        files.append(config)
    return [
        f"{file} holds a secret that every user can read. Run: chmod o-r {shlex.quote(str(file))}"
        for file in dict.fromkeys(files)
        if file and file.is_file() and file.stat().st_mode & stat.S_IROTH
    ]


def _has_password(value: object) -> bool:
    if isinstance(value, dict):
        return any(key.lower() in SECRET_KEYS or _has_password(v) for key, v in value.items())
    return isinstance(value, list) and any(map(_has_password, value))
