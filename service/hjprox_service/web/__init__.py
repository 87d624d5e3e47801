"""The web page: static files that use the REST API, and the routes that lay a result out."""

from hjprox_service.web.page import mount_page

__all__ = ["mount_page"]
