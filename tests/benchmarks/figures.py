"""A measured figure and its target."""

from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    aim: float | None = None
    """A harder target than `at_most`, which tuning works toward."""

    def __str__(self):
        verdicts = [
            f"{words} {limit:g}: {'met' if sign * self.value <= sign * limit else 'MISSED'}"
            for words, limit, sign in (
                ("at most", self.at_most, 1),
                ("at least", self.at_least, -1),
                ("aim", self.aim, 1),
            )
            if limit is not None
        ]
        return f"{self.name:58}{self.value:9.3g} {self.unit:16}{'; '.join(verdicts)}".rstrip()
