"""Which column of a header holds what, judged by its title and its unit together."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from gammafs.client.sheets.grid import plain
from gammafs.errors import BadInput
from gammafs.text import quote

UNIT = r"mv|v|vrms|volts?|hex|dec|lsb|%|percent|cd/m\^?2|nits?|fl|a\.u\.|-"
# A title's name, and then its unit in brackets.
_BRACKETED = re.compile(r"([^(\[]*+)[(\[](.*)[)\]]")
# A unit that ends a title without brackets, as in "Lv / nit", "voltage in mV" or "T%".
_BARE_UNIT = re.compile(rf"(?<![ /])[ /]++(?:in )?({UNIT})$|%$")
# A message lists no more items than this.
_MOST_NAMED = 12


@dataclass(frozen=True)
class Title:
    """One cell of a header: its column from 0, its text as written, and what that text says."""

    position: int
    text: str
    # Both in lower case: "Trans. [%]" has the name "trans" and the unit "%".
    name: str
    unit: str

    @classmethod
    def parse(cls, position: int, text: str) -> "Title":
        name, unit = " ".join(text[:100].lower().replace("_", " ").split()), ""
        if parts := _BRACKETED.fullmatch(name):
            name, unit = parts[1].rstrip(), parts[2].strip()
        elif bare := _BARE_UNIT.search(name):
            name, unit = name[: bare.start()], bare[1] or "%"
        return cls(position, text, name.rstrip(".:"), unit)


Header = Sequence[Title]
# Scores how well a title fits a role, given all the header's names. 0 is not at all.
Judge = Callable[[Title, frozenset[str]], int]


@dataclass(frozen=True)
class Role:
    """Something that a column can hold, such as "volts", and the way to know it by its title."""

    name: str
    judge: Judge
    # Titles to suggest when the column is missing.
    examples: str


def titled(name: str, *ranks: Sequence[str]) -> Role:
    """A role known by its titles alone, from the surest to the least sure."""
    scores = {title: len(ranks) - rank for rank, titles in enumerate(ranks) for title in titles}
    return Role(name, lambda title, _: scores.get(title.name, 0), " or ".join(ranks[0][:2]))


class NoHeader(Exception):
    """This line is not the header. `found` is how many of the wanted columns it did have."""

    def __init__(self, found: int, missing: str) -> None:
        super().__init__(missing)
        self.found = found


def listed(titles: Sequence[Title], last: str = ", ") -> str:
    """Some titles in quotes, as a list for a message."""
    return some_of([quote(title.text) for title in titles if title.text], last)


def some_of(items: Sequence[object], last: str = ", ") -> str:
    """A list for a message, cut short if it is long. `last` stands before the last item."""
    names = [str(item) for item in items[:_MOST_NAMED]]
    if len(items) > _MOST_NAMED:
        names.append("more")
    return last.join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def candidates(
    header: Header, roles: Sequence[Role], named: Mapping[str, str]
) -> dict[str, Header]:
    """Each role's best titles. `named` gives the user's own choices, by title or by number."""
    for name in named.keys() - {role.name for role in roles}:
        known = ", ".join(role.name for role in roles)
        raise BadInput(f"--column: {quote(name)} is unknown here; use {known}")
    found: dict[str, Header] = {
        name: _as_named(header, plain(text)) for name, text in named.items()
    }
    taken = {title.position for titles in found.values() for title in titles}
    names = frozenset(title.name for title in header)
    free = [title for title in header if title.text and title.position not in taken]
    for role in roles:
        if role.name not in named:
            scores = [role.judge(title, names) for title in free]
            best = max(scores, default=0)
            found[role.name] = [
                title
                for title, score in zip(free, scores, strict=True)
                if score > 0 and score == best
            ]
    return found


def _as_named(header: Header, text: str) -> Header:
    """The titles that the user means by `text`: exactly, or else in any case, or else by number."""
    for matches in (
        lambda title: title.text == text,
        lambda title: text.lower() in (title.text.lower(), title.name),
        # A title line has one cell, and is not the header whatever its number.
        lambda title: text == str(title.position + 1) and sum(bool(t.text) for t in header) > 1,
    ):
        if titles := list(filter(matches, header)):
            return titles
    return []


def require(
    found: Mapping[str, Header],
    roles: Sequence[Role],
    groups: Sequence[Sequence[str]],
    named: Mapping[str, str],
) -> None:
    """Raise NoHeader unless a column was found for each group of roles, and each one `named`."""
    examples = {role.name: role.examples for role in roles}
    lacking = [f"the column {quote(text)}" for name, text in named.items() if not found[name]]
    for group in groups:
        if not any(found[name] or name in named for name in group):
            titles = " or ".join(examples[name] for name in group)
            lacking.append(
                f"{' or '.join(group)} (title a column {titles}, or give --column {group[0]}=TITLE)"
            )
    if lacking:
        raise NoHeader(sum(map(bool, found.values())), "; and ".join(lacking))


def settle(found: Mapping[str, Header]) -> dict[str, Title]:
    """One title for each role that has any. A tie is refused."""
    chosen: dict[str, Title] = {}
    for name, titles in found.items():
        if len(titles) > 1:
            raise BadInput(
                f"two columns hold {name}: {listed(titles, ' and ')}; "
                f"choose one with --column {name}={titles[0].position + 1}, by its title or number"
            )
        if titles and titles[0] in chosen.values():
            raise BadInput(f"{quote(titles[0].text)} cannot hold {name} and something else too")
        if titles:
            chosen[name] = titles[0]
    return chosen
