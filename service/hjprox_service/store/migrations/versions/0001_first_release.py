"""Version 1 of the store."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def _of_a_job(table: str, *items: sa.schema.SchemaItem, rowid: bool = True) -> None:
    job = sa.ForeignKey("jobs.number", ondelete="CASCADE")
    key = sa.Column("job", sa.Integer, job, primary_key=True)
    op.create_table(table, key, *items, sqlite_with_rowid=rowid)


def _required(kind: sa.types.TypeEngine[Any], names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def upgrade() -> None:
    op.create_table(
        "tokens",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("selector", sa.Text, nullable=False, unique=True),
        sa.Column("hash", sa.LargeBinary, nullable=False),
        sa.Column("scopes", sa.JSON, nullable=False),
        *_required(sa.Text(), "created_at"),
        sa.Column("revoked_at", sa.Text),
    )
    op.create_table(
        "jobs",
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("id", sa.Text, nullable=False, unique=True),
        *_required(sa.Text(), "owner name state message created_at request_digest"),
        *(sa.Column(n, sa.Text) for n in ("status", "started_at", "ended_at", "idempotency_key")),
        *_required(sa.Float(), "seconds"),
        *_required(sa.Integer(), "history_rows failed_evaluations crashes"),
        *_required(sa.Boolean(), "needs_workers cancel_requested"),
        *_required(sa.JSON(), "shape options plan"),
        sa.Column("progress", sa.JSON),
        sa.UniqueConstraint("owner", "idempotency_key"),
        sqlite_autoincrement=True,
    )
    op.create_index("jobs_by_state", "jobs", ["state", "owner"])
    _of_a_job("requests", *_required(sa.LargeBinary(), "body"))
    _of_a_job("results", *_required(sa.Text(), "body"))
    position = sa.Column("position", sa.Integer, primary_key=True)
    _of_a_job("history", position, *_required(sa.Text(), "body"), rowid=False)
    op.create_table(
        "uploads",
        sa.Column("sha256", sa.Text, primary_key=True),
        sa.Column("owner", sa.Text, primary_key=True),
        *_required(sa.Integer(), "bytes"),
        *_required(sa.Text(), "created_at"),
    )
    _of_a_job("job_arrays", sa.Column("sha256", sa.Text, primary_key=True))
    op.create_index("jobs_by_array", "job_arrays", ["sha256"])
