"""Files in the code pages that Windows saves CSV in."""

import pytest

from gammafs.client.sheets.sheet import Picks
from gammafs.lab.curves.measurements import read_measurements
from gammafs.text import decode
from tests.helpers.support import DATA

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
        ("gbk", "灰阶,CIE-x,CIE-y,亮度"),
        ("gbk", "# 这是面板的数据\ndevice,channel,code,备注"),
        ("gbk", "Symbol,Typ\uff08mV\uff09"),
        ("cp932", "階調,輝度"),
        # The second byte of ポ is a bar, and that of 表 a backslash.
        ("cp932", "ポイント|表示|code"),
        ("cp949", "계조,휘도"),
        ("cp949", "# 패널 데이터\ndevice,channel,code,비고"),
        ("big5", "灰階,亮度"),
        ("big5", "# 這是面板的資料\ndevice,channel,code,備註"),
        ("cp1252", "T (°C),t (µs),Lv (cd/m²)"),
        ("cp1252", "25°C,5µs,±1"),
        ("cp1252", "Größe;Änderung;Maße"),
        ("cp1252", "MEDIÇÃO;TENSÃO;INFORMAÇÕES"),
        ("cp1252", "Température;Réglages;créées;déjà-vu"),
        ("cp1252", "“A”B,l\u2019écran,–5"),
        ("cp1252", "¡Alto!,¿Qué?,señal"),
    ],
)
def test_a_code_page_is_recognised_unaided(page, text):
    assert decode(f"{text}\n1,2\n".encode(page)) == f"{text}\n1,2\n"
