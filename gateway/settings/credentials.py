"""Secrets from a file, or from systemd's credentials."""

import os
from pathlib import Path

from gateway.errors import InputError
from gateway.files import read_text


def read_secret(file: Path | None, credential: str) -> str | None:
    """A config that was tried by hand may name a private file, which the service cannot read."""
    is_readable = file is not None and os.access(file, os.R_OK)
    if not is_readable and (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        passed = Path(folder) / credential
        file = passed if passed.exists() else file
    if file is None:
        return None
    if not (secret := read_text(file, 1).strip("\n")):
        raise InputError(f"{file}: this file is empty. Put the secret in it.")
    return secret
