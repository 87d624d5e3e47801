"""Tokens, of which only hashes are kept, and what each may do."""

import hashlib
import hmac
import re
import secrets
from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa
from pydantic import BaseModel

from hjprox_service.errors import ServiceError
from hjprox_service.store.database import Database
from hjprox_service.store.tables import now, tokens

# With this much chance in a secret, a plain hash is as safe as a slow one.
SECRET_BYTES = 32
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")
# The selector finds the row, so that the secret takes part in no look-up.
_TOKEN = re.compile(r"hjx_(?P<selector>[0-9a-f]{12})_.+")


@dataclass(frozen=True)
class Caller:
    name: str
    may_send_code: bool

    def sees(self, owner: sa.ColumnElement[str]) -> sa.ColumnElement[bool]:
        """The condition that a row is this caller's to see."""
        return sa.true() if self == OWNER else owner == self.name


OWNER = Caller("owner", may_send_code=True)


class TokenInfo(BaseModel):
    name: str
    scopes: list[str]
    created_at: datetime
    revoked_at: datetime | None


def hash_of(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


class TokenStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, name: str, *, code: bool) -> str:
        if not _NAME.fullmatch(name):
            raise ServiceError("a token's name is 1 to 64 letters, digits and the marks . _ @ -")
        selector = secrets.token_hex(6)
        token = f"hjx_{selector}_{secrets.token_urlsafe(SECRET_BYTES)}"
        row = {"name": name, "selector": selector, "hash": hash_of(token), "created_at": now()}
        with self._database.write() as connection:
            taken = connection.scalar(sa.select(tokens.c.name).where(tokens.c.name == name))
            if taken or name.lower() == OWNER.name:
                raise ServiceError(
                    f"the name {name!r} is taken; jobs belong to a name, so none is used twice"
                )
            connection.execute(tokens.insert().values(**row, scopes=["code"] if code else []))
        return token

    def revoke(self, name: str) -> None:
        if name == OWNER.name:
            raise ServiceError(
                "to replace the owner's token, change HJPROX_TOKEN or delete the file `token` "
                "in the data folder, and restart the service"
            )
        first_revoked = sa.func.coalesce(tokens.c.revoked_at, now())
        with self._database.write() as connection:
            change = tokens.update().where(tokens.c.name == name).values(revoked_at=first_revoked)
            if not connection.execute(change).rowcount:
                raise ServiceError(f"there is no token named {name!r}")

    def identify(self, token: str) -> Caller | None:
        parts = _TOKEN.fullmatch(token)
        if parts is None:
            return None
        with self._database.read() as connection:
            query = tokens.select().where(tokens.c.selector == parts["selector"])
            row = connection.execute(query).first()
        if row is None or not hmac.compare_digest(row.hash, hash_of(token)) or row.revoked_at:
            return None
        return Caller(row.name, may_send_code="code" in row.scopes)

    def is_revoked(self, caller: Caller) -> bool:
        with self._database.read() as connection:
            return bool(
                connection.scalar(sa.select(tokens.c.revoked_at).filter_by(name=caller.name))
            )

    def list(self) -> list[TokenInfo]:
        with self._database.read() as connection:
            rows = connection.execute(tokens.select().order_by(tokens.c.created_at)).mappings()
            return [TokenInfo.model_validate(dict(row)) for row in rows]
