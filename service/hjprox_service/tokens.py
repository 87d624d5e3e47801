"""Making, listing and revoking tokens. These work on a data folder, with its service up or down."""

import secrets
from contextlib import closing
from pathlib import Path

from hjprox_client.discovery import TOKEN_FILE, read_token_file
from hjprox_service.store.database import Database
from hjprox_service.store.disk import write_atomically
from hjprox_service.store.tokens import SECRET_BYTES, TokenInfo, TokenStore

__all__ = ["TokenInfo", "create_token", "list_tokens", "owner_token", "revoke_token"]


def create_token(data_dir: Path, name: str, *, code: bool = False) -> str:
    """The new token, which can't be read again. With `code` it may send callables and commands."""
    with closing(Database(data_dir)) as database:
        return TokenStore(database).create(name, code=code)


def list_tokens(data_dir: Path) -> list[TokenInfo]:
    with closing(Database(data_dir)) as database:
        return TokenStore(database).list()


def revoke_token(data_dir: Path, name: str) -> None:
    with closing(Database(data_dir)) as database:
        TokenStore(database).revoke(name)


def owner_token(data_dir: Path) -> str | None:
    """The token that the first start made. There is none when `HJPROX_TOKEN` is used."""
    return read_token_file(data_dir)


def ensure_owner_token(data_dir: Path) -> str:
    token = owner_token(data_dir)
    if token is None:
        token = f"hjx_{secrets.token_urlsafe(SECRET_BYTES)}"
        write_atomically(data_dir / TOKEN_FILE, f"{token}\n".encode())
    return token
