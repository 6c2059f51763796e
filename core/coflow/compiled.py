"""The one way that this package compiles a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...


@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile with numba on first use, cache the code on disk, and release the GIL while it runs.

    Write `@kernel`, or `@kernel(fastmath=True)` with any of `numba.njit`'s options. numba renews its cache
    only when the kernel's own file changes, so keep kernels that call each other in one file.
    """
    compile_lazily = numba.njit(**{"cache": True, "nogil": True, "no_cfunc_wrapper": True, **options})
    return compile_lazily if function is None else compile_lazily(function)
