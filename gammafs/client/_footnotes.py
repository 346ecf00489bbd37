"""A printed table's notes, and the marks that refer to them."""

import re

RAISED = str.maketrans("0123456789()-abcde", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾⁻ᵃᵇᶜᵈᵉ")

_LONGEST_MARKED = 100
_SIGN = "[*\u2217\u204e†‡§¶※★☆]"
_COUNT = "[1-9][0-9]?"
_COUNTS = rf"{_COUNT}(?: ?(?:[-,.&]|and) ?{_COUNT}){{0,4}}"
_NOTE = rf"(?i:(?:see |refer to )?(?:notes?|remarks?)|[注註]|备注|備考|주)\.? ?(?:{_COUNTS})?"
_MARK = (
    rf"(?:[(\[<] ?(?:{_NOTE}|{_SIGN}*+{_COUNTS}|{_SIGN}++|[a-e]) ?[)\]>]"
    rf"|{_SIGN}++(?:{_COUNT}\)?)?"
    r"|⁽?[¹²³⁴-⁹ᵃᵇᶜᵈᵉ][⁰¹²³⁴-⁹]?[⁾)]?|[①-⑳⑴-⒇]"
    # Without a blank before it, the 1 of "7.21)" would be taken from the number.
    rf"|(?<![^ ]){_COUNT}\)|(?<![A-Za-z_.-]){_NOTE})"
)
_MARKED = re.compile(rf"(.+?)(?: ?(?>{_MARK}),?){{1,5}}( ?[(\[]?m?V[)\]]?)?")
_PLAIN = re.compile(r"[A-Za-z]*+[0-9.,]*+")
# Powers, products, raised decimals and number bases look like marks.
_ARITHMETIC = re.compile(
    r"(?:2|10|[0-9]+[.,])[⁰¹²³⁴-⁹]+( ?m?V)?|[0-9.,]+\*\*?(?:[2-9]|[1-9][0-9])( ?m?V)?"
    r"|.* ?\(16\)|[01]+ ?\([2b]\)|[0-7]+\(8\)"
)


def unmarked(cell: str) -> str:
    """A name or a value without the marks after it. One that is in doubt is left as it is."""
    if len(cell) > _LONGEST_MARKED or _PLAIN.fullmatch(cell) or _ARITHMETIC.fullmatch(cell):
        return cell
    found = _MARKED.fullmatch(cell)
    return found[1].rstrip() + (found[2] or "") if found else cell
