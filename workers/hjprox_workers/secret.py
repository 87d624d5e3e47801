"""The token by which Ray's processes know each other."""

import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

TOKEN_PATH = "RAY_AUTH_TOKEN_PATH"
_TOKEN = "RAY_AUTH_TOKEN"
_BYTES = 32


def make_token(path: Path) -> None:
    """Write a new token there, unless there is one. Of two that try at once, one wins whole."""
    if path.exists():
        return
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft, suppress(FileExistsError):
        draft.write(secrets.token_hex(_BYTES))
        draft.flush()
        path.hardlink_to(draft.name)


def ensure_token() -> None:
    """Ray would make its own, but says so on the terminal, and fails if the home is read-only."""
    if os.environ.get(_TOKEN) or os.environ.get("RAY_AUTH_MODE", "").lower() == "disabled":
        return
    try:
        make_token(Path(os.environ.get(TOKEN_PATH) or Path.home() / ".ray" / "auth_token"))
    except (OSError, RuntimeError):
        # It stays set, since Ray keeps the first token that it reads for the life of the process.
        os.environ[_TOKEN] = secrets.token_hex(_BYTES)
