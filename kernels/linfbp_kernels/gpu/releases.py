"""Bridge the differences between Triton's releases, from 3.4, which comes with torch 2.8."""

import triton

__all__ = ["RELAUNCHES", "constexpr_function", "is_cuda"]

# These releases are tested to launch a compiled kernel again. Any other takes the usual way.
RELAUNCHES = triton.__version__.startswith(("3.6.", "3.7.", "3.8.", "3.9."))

try:
    from triton import constexpr_function
    from triton.language.target_info import is_cuda
except ImportError:
    from triton.language import constexpr_function

    @constexpr_function
    def is_cuda() -> bool:
        try:
            return bool(triton.runtime.driver.active.get_current_target().backend == "cuda")
        except RuntimeError:  # there is no driver
            return False
