"""Which legacy code page a file that is not Unicode was saved in."""

import contextlib
import re
from collections.abc import Iterable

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
# Any bytes are text in these, so only a word that the user gave can tell them from Western.
_OTHER_ALPHABETS = ("cp1250", "cp1251", "cp1253", "cp1254")
# A short header can be everyday text in two pages. These settle it: grey level, luminance,
# voltage, transmission and measurement, in Chinese, Japanese and Korean.
_BENCH_WORDS = (
    *("灰阶", "灰階", "灰度", "亮度", "电压", "電壓", "透过", "穿透", "测量", "量測"),
    *("階調", "輝度", "電圧", "透過", "測定", "계조", "휘도", "전압", "투과", "측정"),
)
# A Western accent or sign can pair up with the letter after it, as in °C, but not twice running.
_EASTERN_TEXT = re.compile("[\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7a3]{2}|[\uff08\uff09\u33a1]")


def _everyday_share(text: str, page: str) -> float:
    if page not in _EVERYDAY or not _EASTERN_TEXT.search(text):
        return 0
    pairs = [char.encode(page, "ignore") for char in set(text) if not char.isascii()]
    return sum(bool(re.fullmatch(_EVERYDAY[page], pair)) for pair in pairs) / len(pairs)


def decode_legacy(data: bytes, expected: Iterable[str] = ()) -> str:
    """`expected` is text that the file should hold, such as the titles that the user named."""
    return data.decode(_likeliest_page(data, expected), "replace")


def _likeliest_page(data: bytes, expected: Iterable[str] = ()) -> str:
    words = [word for text in expected for word in re.findall(r"[^\0-\x7f]+", text.lower())]
    texts = {WESTERN: data.decode(WESTERN, "replace")}
    for page in (*_EVERYDAY, *(_OTHER_ALPHABETS if words else ())):
        # A small system may lack the codec.
        with contextlib.suppress(UnicodeDecodeError, LookupError):
            texts[page] = data.decode(page)

    def evidence(page: str) -> tuple[int, int, float]:
        text = texts[page].lower()
        named = sum(word in text for word in words)
        if (share := _everyday_share(text, page)) < _LEAST_EVERYDAY:
            return named, 0, 0
        return named, sum(word in text for word in _BENCH_WORDS), share

    # Without any evidence, the first wins.
    return max(texts, key=evidence)
