"""Place an image's grid, as torch-radon's later versions do."""

from collections.abc import Sequence

from ..._util import checks


class Volume2D:
    """This is the grid of an image. Each projection of an image sets its size.

    Args:
        center: The (x, y) of the image's middle. x grows with the column, and y with the row.
        voxel_size: A pixel's sides along x and y, which must be equal.
    """

    def __init__(
        self, center: Sequence[float] = (0.0, 0.0), voxel_size: Sequence[float] = (1.0, 1.0)
    ) -> None:
        x, y = (checks.number("center", v) for v in checks.pair("center", center, "(x, y)"))
        sides = checks.pair("voxel_size", voxel_size, "(x, y)")
        wide, high = (checks.number("voxel_size", side, positive=True) for side in sides)
        if wide != high:
            raise ValueError(f"voxel_size must be square, got ({wide:g}, {high:g})")
        self.center, self.voxel_size = (x, y), (wide, high)
        self.height = self.width = -1

    def set_size(self, height: int, width: int) -> None:
        """Give the image's rows and columns, which a backprojection needs."""
        self.height, self.width = checks.integer("height", height), checks.integer("width", width)

    def has_size(self) -> bool:
        return self.height > 0

    def shape(self) -> tuple[int, int]:
        return self.height, self.width
