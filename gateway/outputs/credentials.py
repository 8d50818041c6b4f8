"""Secrets from a file, or from systemd's credentials."""

import os
from pathlib import Path

from gateway.core.errors import InputError

_LONGEST_SECRET_BYTES = 65_536


def read_secret(file: Path | None, credential: str) -> str | None:
    """A config that was tried by hand may name a private file, which the service cannot read."""
    is_readable = file is not None and os.access(file, os.R_OK)
    if not is_readable and (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        passed = Path(folder) / credential
        file = passed if passed.exists() else file
    if file is None:
        return None
    try:
        with file.open(encoding="utf-8-sig") as stream:
            secret = stream.read(_LONGEST_SECRET_BYTES).strip("\n")
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Check the path and permissions.") from None
    except UnicodeDecodeError:
        raise InputError(f"{file}: this is not UTF-8 text. Save it as UTF-8.") from None
    if not secret:
        raise InputError(f"{file}: this file is empty. Put the secret in it.")
    return secret
