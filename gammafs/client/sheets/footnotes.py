"""A printed table's notes, and the marks that refer to them."""

import re
from collections.abc import Collection, Sequence

# For `str.translate`: the raised form of each character that a mark may have.
RAISED = str.maketrans("0123456789()-abcde", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾⁻ᵃᵇᶜᵈᵉ")

_LONGEST_MARKED = 100
_LONGEST_PROSE = 300
_SIGN = "[*\u2217\u204e†‡§¶※★☆]"
# A note's number, and a list of them such as "1, 2 and 4".
_COUNT = "[1-9][0-9]?"
_COUNTS = rf"{_COUNT}(?: ?(?:[-,.&]|and) ?{_COUNT}){{0,4}}"
# Words such as "Note 1" or "see remarks".
_NOTE = rf"(?i:(?:see |refer to )?(?:notes?|remarks?)|[注註]|备注|備考|주)\.? ?(?:{_COUNTS})?"
# What refers to a note, such as (1), *2, ¹, 3) or Note 4.
_MARK = (
    rf"(?:[(\[<] ?(?:{_NOTE}|{_SIGN}*+{_COUNTS}|{_SIGN}++|[a-e]) ?[)\]>]"
    rf"|{_SIGN}++(?:{_COUNT}\)?)?"
    r"|⁽?[¹²³⁴-⁹ᵃᵇᶜᵈᵉ][⁰¹²³⁴-⁹]?[⁾)]?|[①-⑳⑴-⒇]"
    # Without a blank before it, the 1 of "7.21)" would be taken from the number.
    rf"|(?<![^ ]){_COUNT}\)|{_NOTE}(?<=[0-9]))"
)
# A cell that ends in marks. The groups are the text before them, and any unit after them.
_MARKED = re.compile(rf"(.+?)(?: ?(?>{_MARK}),?){{1,5}}( ?[(\[]?m?V[)\]]?)?")
# A cell that is taken to have no mark. This takes in every label that a chip can have.
_PLAIN = re.compile(r"[A-Za-z0-9_.,-]*+")
# Powers, products, raised decimals and number bases look like marks.
_ARITHMETIC = re.compile(
    r"(?:2|10|[0-9]+[.,])[⁰¹²³⁴-⁹]+( ?m?V)?"
    r"|[0-9.,()]+( ?m?V)?\*\*?(?:[2-9]|[1-9][0-9])( ?m?V)?"
    r"|.* ?\(16\)|[01]+ ?\([2b]\)|[0-7]+\(8\)"
)
# The "Note 1:" that begins a note.
_LABEL = re.compile(rf"[(\[]?{_NOTE} ?[:.)\]]")
# Anything that may begin a note: a label, a mark, or a number as in a list.
_LEAD = re.compile(rf"(?:{_LABEL.pattern}|{_MARK}|{_COUNT}\.(?= ))[: ]*")
# How a cell begins that holds a code, a voltage or a percentage.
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
    match = _MARKED.fullmatch(cell)
    return match[1].rstrip() + (match[2] or "") if match else cell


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
    used_cells = [
        unmarked(cell[lead.end() :] if lead and position == first else cell)[:_LONGEST_PROSE]
        for position, cell in enumerate(cells)
        if position in read
    ]
    if any(_VALUE.match(cell) for cell in used_cells):
        return False
    # A note's own commas scatter its words over the columns.
    if labelled and ((separator and len(cells) != width) or not any(cells[first + 1 :])):
        return True
    if any(cell and len(_WORD.findall(cell)) < 2 and not cell.endswith(".") for cell in used_cells):
        return False
    words = re.sub(_MARK, " ", line)
    if _RUN_TOGETHER.search(words):
        return False
    word_count = len(_WORD.findall(words))
    if line.endswith("."):
        return word_count >= 1
    return word_count >= (2 if lead else 3)
