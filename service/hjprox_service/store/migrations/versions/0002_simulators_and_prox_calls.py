"""Version 2: prox calls as jobs, runs that are reopened, and results with large arrays."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("kind", sa.Text, nullable=False, server_default="solve"))
    op.add_column("jobs", sa.Column("reopenings", sa.Integer, nullable=False, server_default="0"))
    op.create_index("jobs_by_owner", "jobs", ["owner"])
    job = sa.ForeignKey("jobs.number", ondelete="CASCADE")
    op.create_table(
        "result_arrays",
        sa.Column("job", sa.Integer, job, primary_key=True),
        sa.Column("sha256", sa.Text, primary_key=True),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
