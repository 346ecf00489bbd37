"""A printed table's notes, and the marks that refer to them."""

import re
from collections.abc import Collection, Sequence

RAISED = str.maketrans("0123456789()-abcde", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾⁻ᵃᵇᶜᵈᵉ")

_LONGEST_MARKED, _LONGEST_PROSE = 100, 300
_SIGN = "[*\u2217\u204e†‡§¶※★☆]"
_COUNT = "[1-9][0-9]?"
_COUNTS = rf"{_COUNT}(?: ?(?:[-,.&]|and) ?{_COUNT}){{0,4}}"
_NOTE = rf"(?i:(?:see |refer to )?(?:notes?|remarks?)|[注註]|备注|備考|주)\.? ?(?:{_COUNTS})?"
_MARK = (
    rf"(?:[(\[<] ?(?:{_NOTE}|{_SIGN}*+{_COUNTS}|{_SIGN}++|[a-e]) ?[)\]>]"
    rf"|{_SIGN}++(?:{_COUNT}\)?)?"
    r"|⁽?[¹²³⁴-⁹ᵃᵇᶜᵈᵉ][⁰¹²³⁴-⁹]?[⁾)]?|[①-⑳⑴-⒇]"
    # Without a blank before it, the 1 of "7.21)" would be taken from the number.
    rf"|(?<![^ ]){_COUNT}\)|{_NOTE}(?<=[0-9]))"
)
_MARKED = re.compile(rf"(.+?)(?: ?(?>{_MARK}),?){{1,5}}( ?[(\[]?m?V[)\]]?)?")
# This takes in every label that a chip can have.
_PLAIN = re.compile(r"[A-Za-z0-9_.,-]*+")
# Powers, products, raised decimals and number bases look like marks.
_ARITHMETIC = re.compile(
    r"(?:2|10|[0-9]+[.,])[⁰¹²³⁴-⁹]+( ?m?V)?"
    r"|[0-9.,()]+( ?m?V)?\*\*?(?:[2-9]|[1-9][0-9])( ?m?V)?"
    r"|.* ?\(16\)|[01]+ ?\([2b]\)|[0-7]+\(8\)"
)
_LABEL = re.compile(rf"[(\[]?{_NOTE} ?[:.)\]]")
_LEAD = re.compile(rf"(?:{_LABEL.pattern}|{_MARK}|{_COUNT}\.(?= ))[: ]*")
_VALUE = re.compile(r"[-+( ]*[.,]?[0-9][-+.,0-9A-Fa-fxh]*+(?:\)| ?(?i:m?v|volts?)\b| ?%|$)")
# Chinese and Japanese have no blanks, and a note may be a chain such as V1 > V2 > V3.
_WORD = re.compile(r"[\u3040-\u9fff]{2}|[^\W\d_\u3040-\u9fff]{2,}+(?!\d)|[<>≤≥]")
# A row in one cell, as the wrong separator leaves it: a name or a number, and then a value.
_RUN_TOGETHER = re.compile(
    r"(?:[0-9]|com|\bout[a-r])[-,;|:\s(]+(?:\.?[0-9]|n[./]?c\b|not? |open|tbd)", re.IGNORECASE
)


def unmarked(cell: str) -> str:
    """A name or a value without the marks after it. One that is in doubt is left as it is."""
    if len(cell) > _LONGEST_MARKED or _PLAIN.fullmatch(cell) or _ARITHMETIC.fullmatch(cell):
        return cell
    found = _MARKED.fullmatch(cell)
    return found[1].rstrip() + (found[2] or "") if found else cell


def is_prose(cells: Sequence[str], read: Collection[int], separator: str, width: int) -> bool:
    """Whether a line is a note or a sentence, and nothing like a row, not even a broken one.

    `read` has the positions of the columns that are used, and `width` is the header's.
    """
    line = " ".join(filter(None, cells))[:_LONGEST_PROSE]
    labelled = bool(_LABEL.match(line))
    if separator == " " and (labelled or len(cells) > width):
        cells, read = [line], [0]
    lead = _LEAD.match(line)
    first = next(position for position, cell in enumerate(cells) if cell)
    own = [
        unmarked(cell[lead.end() :] if lead and position == first else cell)[:_LONGEST_PROSE]
        for position, cell in enumerate(cells)
        if position in read
    ]
    if any(_VALUE.match(cell) for cell in own):
        return False
    # A note's own commas scatter its words over the columns.
    if labelled and ((separator and len(cells) != width) or not any(cells[first + 1 :])):
        return True
    if any(cell and len(_WORD.findall(cell)) < 2 and not cell.endswith(".") for cell in own):
        return False
    words = re.sub(_MARK, " ", line)
    if _RUN_TOGETHER.search(words):
        return False
    return len(_WORD.findall(words)) >= (1 if line.endswith(".") else 2 if lead else 3)
