"""Users' files: job files, tables and arrays, and saved results. The service never reads them."""

from hjprox_client.files.arrays import read_array
from hjprox_client.files.errors import FileError
from hjprox_client.files.jobs import JobFile, load_job
from hjprox_client.files.results import save_result

__all__ = ["FileError", "JobFile", "load_job", "read_array", "save_result"]
