"""Coflow scheduling: workloads, the ordering LP, policies and an exact simulator."""

from typing import TYPE_CHECKING

__all__ = ["compare"]

if TYPE_CHECKING:
    from coflow.comparison import compare
else:

    def __getattr__(name: str) -> object:
        # On first use, so that `import coflow` and the command's help load neither numpy nor numba.
        if name != "compare":
            raise AttributeError(f"module 'coflow' has no attribute {name!r}")
        from coflow.comparison import compare

        return compare
