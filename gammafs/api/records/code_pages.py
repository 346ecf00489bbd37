"""Which encoding a production log was saved in, so that a new row can be written in the same one.

Only the log uses this guess. A row that is written must get the same answer in every release, and
must not change the answer for the next row, which a library does not promise.
"""

import codecs
import contextlib
import re

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
WESTERN = "cp1252"
# The byte pairs of each page's everyday characters: signs, kana, Hangul and common ideographs.
# All of Korean's are everyday Chinese too, but seldom the reverse, so it wins a tie.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x87-\x98].",
    "cp949": rb"[\xa1-\xa3\xa5\xa7\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6].",
}
_LEAST_EVERYDAY = 0.75
# A few words can be everyday text in two pages. These settle it: grey level, luminance,
# voltage, transmission and measurement, in Chinese, Japanese and Korean.
_BENCH_WORDS = (
    *("灰阶", "灰階", "灰度", "亮度", "电压", "電壓", "透过", "穿透", "测量", "量測"),
    *("階調", "輝度", "電圧", "透過", "測定", "계조", "휘도", "전압", "투과", "측정"),
)
# A Western accent or sign can pair up with the letter after it, as in °C, but not twice running.
_EASTERN_TEXT = re.compile("[\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7a3]{2}|[\uff08\uff09\u33a1]")


def _everyday_share(text: str, page: str) -> float:
    """The share of the text's characters beyond ASCII that are everyday ones in this page."""
    if page not in _EVERYDAY or not _EASTERN_TEXT.search(text):
        return 0
    pairs = [char.encode(page, "ignore") for char in set(text) if not char.isascii()]
    return sum(bool(re.fullmatch(_EVERYDAY[page], pair)) for pair in pairs) / len(pairs)


def likeliest_page(data: bytes) -> str:
    """The code page of some lines that are not Unicode. Without any evidence, it is Western."""
    texts = {WESTERN: data.decode(WESTERN, "replace")}
    for page in _EVERYDAY:
        # A small system may lack the codec.
        with contextlib.suppress(UnicodeDecodeError, LookupError):
            texts[page] = data.decode(page)

    def evidence(page: str) -> tuple[int, float]:
        text = texts[page].lower()
        if (share := _everyday_share(text, page)) < _LEAST_EVERYDAY:
            return 0, 0
        return sum(word in text for word in _BENCH_WORDS), share

    return max(texts, key=evidence)


def wide_encoding(data: bytes) -> str | None:
    """The form of UTF-16 or UTF-32 that a log is in, if any, with its byte order."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) * 4 > len(data):
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return encoding
