"""The test patterns, each as bands of grey from left to right."""

from dataclasses import dataclass

NAMES = ("grey", "ramp", "staircase", "near-black", "near-white", "flicker")
STAIRCASE_STEPS = 16
# The most bands that "near-black" and "near-white" have.
_NEAR_STEPS = 16


@dataclass(frozen=True)
class Pattern:
    """A test picture, described apart from any screen. As a string, it is that picture in words."""

    # One of NAMES.
    name: str
    # The bits of the grey scale that every grey here is on.
    bits: int = 8
    # Used by "grey" and "flicker".
    grey: int = 0
    # Used by "flicker".
    inversion: str = ""
    # Used by "staircase".
    steps: int = STAIRCASE_STEPS
    # Set for a screen that has fewer bits than the scale. Only greys that it has are then used.
    screen_bits: int | None = None

    @property
    def white(self) -> int:
        return (1 << self.bits) - 1

    @property
    def bands(self) -> list[int]:
        """The grey of each band, from left to right."""
        top = (1 << (self.screen_bits or self.bits)) - 1
        return [round(level * self.white / top) for level in self._levels(top)]

    def _levels(self, top: int) -> list[int]:
        """The bands, on the screen's own scale of 0 to `top`."""
        # Steps finer than those of 8 bits cannot be seen, and a short scale is soon far from black.
        near = range(0, (top + 1) // 4, max(1, (top + 1) // 256))[:_NEAR_STEPS]
        if self.name == "near-black":
            return list(near)
        if self.name == "near-white":
            return [top - level for level in reversed(near)]
        if self.name == "ramp":
            return list(range(top + 1))
        if self.name == "staircase":
            rises = min(self.steps - 1, top)
            return [round(step * top / rises) for step in range(rises + 1)]
        nearest = round(self.grey * top / self.white)
        # Black would light nothing, and so could not flicker.
        return [max(nearest, 1) if self.inversion and self.grey else nearest]

    @property
    def surround(self) -> int | None:
        """The grey of the top and bottom thirds, which lets the eye compare each band with it."""
        return {"near-black": 0, "near-white": self.white}.get(self.name)

    def __str__(self) -> str:
        first, last, count = self.bands[0], self.bands[-1], len(self.bands)
        if self.name == "grey":
            return f"grey {first}"
        if self.name == "flicker":
            return f"the flicker pattern for {self.inversion} inversion at grey {first}"
        if self.name == "ramp":
            return f"a ramp from grey {first} to {last}"
        steps = f"{count} steps from grey {first} to {last}"
        return steps if self.surround is None else f"{steps} on {self.name.removeprefix('near-')}"
