"""The errors that the service raises on purpose. Each one's text is fit to show to an operator."""


class ServiceError(RuntimeError):
    """The service can't start, or can't do what was asked of its data folder."""


class DiskFullError(ServiceError):
    def __init__(self) -> None:
        super().__init__("the disk that holds the service's data folder is full")
