"""The web page: static files that use the REST API like any other client."""

from hjprox_service.web.page import mount_page

__all__ = ["mount_page"]
