"""The SDK of the hjprox service."""

from hjprox_client.asynchronous import AsyncClient, AsyncJob
from hjprox_client.blocking import Client, Job
from hjprox_client.discovery import LocalService, find_local_service
from hjprox_client.errors import (
    ApiError,
    AuthenticationError,
    ClientError,
    ConflictError,
    InvalidRequestError,
    JobFailedError,
    JobTimeoutError,
    LimitError,
    NotFoundError,
    PermissionDeniedError,
    ServerError,
    UnreachableError,
)
from hjprox_client.models import Cluster, JobInfo, JobState, Node

__all__ = [
    "ApiError",
    "AsyncClient",
    "AsyncJob",
    "AuthenticationError",
    "Client",
    "ClientError",
    "Cluster",
    "ConflictError",
    "InvalidRequestError",
    "Job",
    "JobFailedError",
    "JobInfo",
    "JobState",
    "JobTimeoutError",
    "LimitError",
    "LocalService",
    "Node",
    "NotFoundError",
    "PermissionDeniedError",
    "ServerError",
    "UnreachableError",
    "find_local_service",
]
