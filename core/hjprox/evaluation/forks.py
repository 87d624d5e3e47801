"""Keeping a child that a user's code forked from coming back into ours."""

import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

_T = TypeVar("_T")


def in_this_process(function: Callable[..., _T], *arguments: Any) -> _T:
    """Call `function`. A child that returns, raises or calls `sys.exit` out of it ends there.

    Otherwise the child would go on as a second solver, or answer in its parent's place.
    """
    pid = os.getpid()
    try:
        returned = function(*arguments)
    except BaseException as error:
        if os.getpid() != pid:
            _end(error)
        raise
    if os.getpid() != pid:
        _end(SystemExit())
    return returned


def _end(error: BaseException) -> NoReturn:
    """With the status and the message that Python would give at the top of a script."""
    code = 1
    with suppress(BaseException):
        if not isinstance(error, SystemExit):
            traceback.print_exception(error)
        elif error.code is None or isinstance(error.code, int):
            code = (error.code or 0) & 0xFF
        else:
            print(error.code, file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(code)
