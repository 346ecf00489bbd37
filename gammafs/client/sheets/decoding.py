"""The text of a table, which a spreadsheet or a meter may have saved in a Windows code page."""

import codecs
import math
import re
from collections.abc import Iterable

from gammafs.text import as_unicode, decode, with_plain_lines

_ENCODINGS = ("utf_8", "utf_16_le", "utf_16_be", "cp1252", "cp932", "cp949", "gbk", "cp950")
# Any bytes are text in these, so only a title that the user names can speak for one of them.
_OTHER_ALPHABETS = ("cp1250", "cp1251", "cp1253", "cp1254")
_SECOND_ROW = re.compile(r"[\r\n][^\0]")
# What gammafs reads in a table beyond ASCII.
_SIGNS = re.compile(
    r"""
    /[ ]?m² | °c\b | ㎡                                           # units
    | [0-9]\xa0 | \xa0[0-9] | [0-9]\u2019[0-9]                     # thousands separators
    | [\uff01-\uff20\uff5c\uff56\u3000] | [\uff41-\uff5a]{2}       # full-width forms
    | [0-9v\n][ ]?[¹²³†‡§¶](?![@-\uffff])                         # the marks of notes
    | [※★☆①-⑳⑴-⒇注註] | 備考 | 주\.?[ ]?[0-9)]
    """,
    re.VERBOSE,
)
# A sentence under a table is known by its words, and these scripts put no blanks between words.
_EASTERN_SENTENCE = re.compile(r"\n[\u3040-\u9fff\uac00-\ud7a3]{3}")


def decode_table(data: bytes, titles: Iterable[str] = ()) -> str:
    """The file's text, with lines that end in LF. `titles` are those that the user has named."""
    if (text := as_unicode(data)) is None or "\0" in text:
        # Not at the top, since it is slow to import and most files are in Unicode.
        from charset_normalizer import from_bytes

        data = data.removeprefix(codecs.BOM_UTF8)
        guess = from_bytes(data, cp_isolation=_candidates(data, titles), threshold=math.inf).best()
        text = decode(data) if guess is None else str(guess)
    return with_plain_lines(text)


def _candidates(data: bytes, titles: Iterable[str]) -> list[str]:
    """The encodings in which the file has the most of what gammafs will look for in it.

    A table has too few words for the library alone, which takes `cd/m²` for Japanese. Among these
    encodings, its choice can change only the titles and comments that nothing reads.
    """
    words = [word for title in titles for word in re.findall(r"[^\0-\x7f]+", title.lower())]

    def found_in(encoding: str) -> tuple[int, ...]:
        try:
            text = data.decode(encoding).lower()
        except (UnicodeDecodeError, LookupError):  # A small system may lack the codec.
            return ()
        named = sum(word in text for word in words)
        signs = len(set(_SIGNS.findall(text)))
        return bool(_SECOND_ROW.search(text)), named, signs, bool(_EASTERN_SENTENCE.search(text))

    found = {name: found_in(name) for name in (*_ENCODINGS, *(_OTHER_ALPHABETS if words else ()))}
    return [name for name in found if found[name] == max(found.values())]
