"""The data folder: SQLite for what is queried, and files for arrays, checkpoints and journals."""
