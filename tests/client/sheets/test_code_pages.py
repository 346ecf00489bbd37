"""Files in the code pages that Windows saves CSV in."""

import subprocess
import sys

import pytest

from gammafs.client.sheets.decoding import decode_table
from gammafs.client.sheets.grid import plain
from gammafs.client.sheets.sheet import Picks
from gammafs.lab.curves.measurements import read_measurements
from tests.helpers.support import DATA

EASTERN = ("gbk", "cp932", "cp949", "big5")
CLEAN = read_measurements(str(DATA / "inputs/greys.csv"))
ROWS = (DATA / "inputs/greys.csv").read_text().partition("\n")[2]


def test_a_chinese_meters_export():
    picks = Picks({"grey": "灰阶", "luminance": "亮度"})
    table = read_measurements(str(DATA / "inputs/greys-gbk.csv"), picks)
    assert list(table.levels) == list(CLEAN.levels)


@pytest.mark.parametrize(
    ("page", "grey", "luminance"),
    [
        ("gbk", "等级", "读数\uff08cd/㎡\uff09"),
        ("gbk", "级", "光"),
        ("cp932", "階調", "輝度"),
        ("cp932", "ﾚﾍﾞﾙ", "表示ポイント"),
        ("euc_kr", "계조", "휘도"),
        ("cp949", "똠", "밝기"),
        ("big5", "灰階", "亮度"),
        ("big5", "階", "功率"),
        ("cp1251", "Уровень", "Яркость"),
        ("cp1250", "Szarość", "Jasność"),
        ("cp1252", "Größe", "Luminosité"),
    ],
)
def test_columns_are_named_in_any_code_page(tmp_path, page, grey, luminance):
    (tmp_path / "m.csv").write_bytes(f"{grey},{luminance}\n{ROWS}".encode(page))
    picks = Picks({"grey": grey, "luminance": luminance})
    table = read_measurements(str(tmp_path / "m.csv"), picks)
    assert table.sheet.titles["grey"] == grey
    assert list(table.levels) == list(CLEAN.levels)


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("cp1252", "grey,Lv (cd/m²)"),
        ("cp1252", "T,t\n°C,ms"),
        ("cp1252", "V1;7\xa0V"),
        ("cp1252", "V1;\xa07"),
        ("cp1252", "V1;12\u2019500"),
        ("cp1252", "V1,7.5¹"),
        ("cp1252", "V1,7.5 §"),
        ("cp1252", "V1,7.5\n² typ"),
        *((page, "Symbol,Typ\uff08mV\uff09") for page in EASTERN),
        *((page, "grey,cd/㎡") for page in EASTERN),
        *((page, "V1,\uff17\uff10\uff10") for page in EASTERN),
        *((page, "V1,\uff43\uff4f\uff44\uff45") for page in EASTERN),
        *((page, "V1,7.5※") for page in EASTERN),
        ("gbk", "V1,10100 ①"),
        ("gbk", "V1,7.5 备注1"),
        ("big5", "V1,7.5 註1"),
        ("cp932", "V1,7.5 備考1"),
        ("cp949", "V1,7.5 주1)"),
        # The second byte of ポ is a bar, and that of 表 a backslash.
        ("cp932", "ポイント|表示|code"),
        ("utf-8", "Température;Réglages;créées;déjà-vu"),
        ("utf-8", "MEDIÇÃO;TENSÃO;INFORMAÇÕES"),
        ("utf-16-le", "Уровень,Яркость"),
        ("utf-16-be", "灰阶,亮度"),
    ],
)
def test_what_gammafs_reads_beyond_ascii_needs_no_option(page, text):
    assert plain(decode_table(f"{text}\n1,2\n".encode(page))) == plain(f"{text}\n1,2\n")


@pytest.mark.parametrize(
    ("page", "above", "below"),
    [
        ("gbk", "# 这是面板的数据", "以上为典型值"),
        ("gbk", "V1测试", "以上为典型值"),
        ("big5", "", "以上為典型值"),
        ("cp932", "ﾊﾟﾈﾙ", "※室温で測定"),
        ("cp949", "측정 결과", "주1) 상온 측정"),
        ("cp1251", "Измерение", "Измерено при комнатной температуре"),
        ("cp1252", "Réglage à 25°C ±1", "¹ Mesuré à froid"),
    ],
)
def test_titles_and_notes_in_a_code_page_change_no_number(tmp_path, page, above, below):
    (tmp_path / "m.csv").write_bytes(f"{above}\ngrey,Lv\n{ROWS}{below}\n".encode(page))
    assert list(read_measurements(str(tmp_path / "m.csv")).levels) == list(CLEAN.levels)


def test_bytes_that_are_text_in_no_encoding_still_give_their_numbers():
    assert decode_table(b"# \x81\x20\xff\xd8\xd8\xd8\xd8\n1,2\n\n").endswith("\n1,2\n\n")


def test_a_bom_before_a_code_page_is_dropped():
    assert decode_table(b"\xef\xbb\xbfgrey,cd/m\xb2\n1,2\n") == "grey,cd/m²\n1,2\n"


def test_only_a_file_in_a_code_page_loads_the_library():
    script = """import sys, gammafs.daemon.main
from gammafs.client.sheets.decoding import decode_table
for encoding in ("utf-8", "utf-16", "cp1252"):
    decode_table("grey,cd/m\xb2".encode(encoding))
    print("charset_normalizer" in sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert loaded.split() == ["False", "False", "True"]
