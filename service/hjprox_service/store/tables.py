"""The tables as they are now. A change here needs a migration under `migrations/versions`."""

from datetime import UTC, datetime

import sqlalchemy as sa

metadata = sa.MetaData()


def now() -> str:
    """Times are kept as text in UTC, which sorts in order."""
    return datetime.now(UTC).isoformat(timespec="microseconds")


def _job_key() -> sa.Column[int]:
    reference = sa.ForeignKey("jobs.number", ondelete="CASCADE")
    return sa.Column("job", sa.Integer, reference, primary_key=True)


tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("selector", sa.Text, nullable=False, unique=True),
    sa.Column("hash", sa.LargeBinary, nullable=False),
    sa.Column("scopes", sa.JSON, nullable=False),
    sa.Column("created_at", sa.Text, nullable=False),
    sa.Column("revoked_at", sa.Text),
)

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True),
    sa.Column("id", sa.Text, nullable=False, unique=True),
    sa.Column("owner", sa.Text, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("status", sa.Text),
    sa.Column("message", sa.Text, nullable=False, default=""),
    sa.Column("created_at", sa.Text, nullable=False, default=now),
    sa.Column("started_at", sa.Text),
    sa.Column("ended_at", sa.Text),
    sa.Column("seconds", sa.Float, nullable=False, default=0.0),
    sa.Column("history_rows", sa.Integer, nullable=False, default=0),
    sa.Column("failed_evaluations", sa.Integer, nullable=False, default=0),
    sa.Column("needs_workers", sa.Boolean, nullable=False),
    sa.Column("cancel_requested", sa.Boolean, nullable=False, default=False),
    # Times in a row that the coordinator died under this job before the job got any further.
    sa.Column("crashes", sa.Integer, nullable=False, default=0),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_digest", sa.Text, nullable=False),
    sa.Column("shape", sa.JSON, nullable=False),
    sa.Column("options", sa.JSON, nullable=False),
    sa.Column("plan", sa.JSON, nullable=False),
    sa.Column("progress", sa.JSON),
    sa.Column("kind", sa.Text, nullable=False, server_default="solve"),
    # Times that it was resumed past its verdict. A checkpoint says how many of them it has seen.
    sa.Column("reopenings", sa.Integer, nullable=False, server_default="0"),
    sa.UniqueConstraint("owner", "idempotency_key"),
    sa.Index("jobs_by_owner", "owner"),
    sa.Index("jobs_by_state", "state", "owner"),
    sqlite_autoincrement=True,
)

# The body of the submission, byte for byte.
requests = sa.Table(
    "requests", metadata, _job_key(), sa.Column("body", sa.LargeBinary, nullable=False)
)

# The latest result as JSON, less its history and the status and message in `jobs`.
results = sa.Table("results", metadata, _job_key(), sa.Column("body", sa.Text, nullable=False))

# The large arrays that the result points to, as `.npy` files.
result_arrays = sa.Table(
    "result_arrays",
    metadata,
    _job_key(),
    sa.Column("sha256", sa.Text, primary_key=True),
    sa.Column("body", sa.LargeBinary, nullable=False),
)

history = sa.Table(
    "history",
    metadata,
    _job_key(),
    sa.Column("position", sa.Integer, primary_key=True),
    sa.Column("body", sa.Text, nullable=False),
    sqlite_with_rowid=False,
)

# Who may use which array. Its file is shared by all who uploaded the same bytes.
uploads = sa.Table(
    "uploads",
    metadata,
    sa.Column("sha256", sa.Text, primary_key=True),
    sa.Column("owner", sa.Text, primary_key=True),
    sa.Column("bytes", sa.Integer, nullable=False),
    sa.Column("created_at", sa.Text, nullable=False, default=now),
)

job_arrays = sa.Table(
    "job_arrays",
    metadata,
    _job_key(),
    sa.Column("sha256", sa.Text, primary_key=True),
    sa.Index("jobs_by_array", "sha256"),
)
