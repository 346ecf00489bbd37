"""The ways in which a panel alternates its subpixels' polarity."""

from collections.abc import Callable

# For each inversion, the polarity of the subpixel in column x of row y. A flicker pattern lights
# those that give 0.
INVERSIONS: dict[str, Callable[[int, int], int]] = {
    "dot": lambda x, y: (x + y) % 2,
    "2-dot": lambda x, y: (x + y // 2) % 2,
    "1+2-dot": lambda x, y: (x + (y + 1) // 2) % 2,
    "column": lambda x, y: x % 2,
    "row": lambda x, y: y % 2,
}
