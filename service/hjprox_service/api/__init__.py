"""The REST API. It validates, stores and reports, and never imports or runs users' code."""
