"""A config that was tried by hand, made the service's own."""

import shutil
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from gateway.app.exposure import SECRET_KEYS
from gateway.core.errors import InputError
from gateway.inputs.config.documents import MAX_DOCUMENT_MB
from gateway.inputs.files import read_text
from gateway.outputs.credentials import read_secret
from gateway.outputs.files import keeping_backup, replacing, write_text

_CREDENTIALS = Path("/run/credentials/bms-gateway.service")
_PUBLIC_KEYS = "dbc", "cell", "ca_file", "server_cert_file", "cert_file"
_CREDENTIAL_OF = {"mqtt": "mqtt", "web": "web", "home_assistant": "home-assistant"}

Table = MutableMapping[str, Any]


def take_over(source: Path, target: Path) -> dict[str, Path]:
    """Copies the config with the files that it names. Returns its secrets, by credential.

    The service cannot see a home folder, and its config is readable by all.
    """
    document = tomlkit.parse(read_text(source, MAX_DOCUMENT_MB))
    secrets: dict[str, Path] = {}
    has_inline_secret = False
    for path, table in _tables(document, ()):
        for key in list(table):
            folded = key.lower()
            if folded in _PUBLIC_KEYS:
                table[key] = _copied(table[key], source.parent, target.parent)
            elif folded.removesuffix("_file") in (*SECRET_KEYS, "key"):
                has_inline_secret |= not folded.endswith("_file")
                _make_private(table, key, path, source.parent, target.parent, secrets)
            elif (*path, folded) == ("storage", "state_dir"):
                del table[key]
    if has_inline_secret and source == target:
        target.chmod(0o600)  # So is the copy that is kept of it.
    with keeping_backup(target, lambda text: None):
        write_text(target, tomlkit.dumps(document))
    target.chmod(0o644)
    return secrets


def _tables(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Table]]:
    """A driver's options are its own, whatever their keys are called."""
    if isinstance(value, MutableMapping) and path[:1] != ("buses",):
        yield path, value
        for key, inner in list(value.items()):
            yield from _tables(inner, (*path, key.lower()))
    elif isinstance(value, list):
        for inner in value:
            yield from _tables(inner, path)


def _copied(named: Any, folder: Path, target: Path) -> Any:
    """A name that is no file, such as a built-in cell's, stays as it is."""
    if isinstance(named, list):
        return [_copied(each, folder, target) for each in named]
    file = folder / Path(named).expanduser() if isinstance(named, str) else None
    if file is None or not file.is_file() or file.resolve().is_relative_to(target.resolve()):
        return named
    with keeping_backup(target / file.name, lambda text: None):
        shutil.copyfile(file, target / file.name)
    (target / file.name).chmod(0o644)
    return file.name


def _make_private(
    table: Table,
    key: str,
    path: tuple[str, ...],
    folder: Path,
    target: Path,
    secrets: dict[str, Path],
) -> None:
    """systemd hands the service a copy of a file that root alone can read."""
    what = key.lower().removesuffix("_file")
    name = f"{_CREDENTIAL_OF.get(path[0], 'topics')}-{what}"
    secret = str(table[key])
    if key.lower().endswith("_file"):
        file = folder / Path(secret).expanduser()
        file = target / file.name if file.parent == _CREDENTIALS else file
        if not file.is_file():
            return  # It is passed as a credential already.
        secret = read_secret(file, name) or ""
    private = target / name
    if name in secrets and read_secret(private, name) != secret:
        raise InputError(f"the service takes only one {what} for other brokers. Use the same one.")
    with replacing(private, is_secret=True) as stream:
        stream.write(f"{secret}\n".encode())
    secrets[name] = private
    del table[key]
    table[f"{what}_file"] = str(_CREDENTIALS / name) if what == "key" else name
