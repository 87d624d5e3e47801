"""`python -m hjprox_service` serves with the settings in the environment."""

import sys

from hjprox_service.errors import ServiceError
from hjprox_service.server import serve
from hjprox_service.settings import Settings

if __name__ == "__main__":
    try:
        serve(Settings())
    except ServiceError as error:
        sys.exit(f"hjprox: {error}")
