"""The config reader and `gammafs check`."""

import json
import re

import pytest

from gammafs.board import config
from gammafs.errors import BadInput
from gammafs.parts import find_part
from tests.helpers.support import REPO, gammafs, i2c, spi

SAVED = "# Réglage à 25 °C\n" + config.BUILTIN_BOARD.read_text()


@pytest.fixture
def load(tmp_path):
    def load(data):
        (tmp_path / "board.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
        return config.load(tmp_path / "board.toml")

    return load


@pytest.mark.parametrize(
    "data",
    [
        SAVED.encode("utf-8-sig"),
        SAVED.replace("\n", "\r\n").encode("utf-16"),
        SAVED.encode("utf-16-le"),
        SAVED.encode("utf-16-be"),
        SAVED.encode("utf-32"),
        SAVED.replace("\n", "\r").encode("mac-roman"),
        SAVED.encode("cp1252") + b"\x1a",
        SAVED.replace("Réglage à", "調整の表").encode("shift-jis"),
        SAVED.replace("Réglage à", "настройка").encode("cp1251"),
        re.sub(r'"(.*)"', r"“\1”", SAVED).replace(" = ", "\xa0= "),
        re.sub(r"(?m)^[\w.\[]+", lambda key: key[0].upper(), SAVED),
        SAVED.replace('"el5525"', '"EL5525IREZ-T7"').replace("0x75", '"0x75"'),
        "# " + "." * 80 + "\n" + SAVED,
    ],
    ids=range(13),
)
def test_a_config_as_people_save_it(load, data):
    assert load(data) == config.load(config.BUILTIN_BOARD)


@pytest.mark.parametrize("page", ["cp1252", "gbk", "cp932", "cp949", "big5"])
def test_curly_quotes_in_a_code_page(load, page):
    curly = re.sub(r'"(.*)"', r"“\1”", SAVED.replace("Réglage à", "測定"))
    assert load(curly.encode(page, "ignore")) == config.load(config.BUILTIN_BOARD)


@pytest.mark.parametrize(
    ("code", "part"),
    [
        ("EL5225IRZ-T13", "el5225"),
        ("EL5325AIREZ-T7", "el5325a"),
        ("EL5325AIRZ", "el5325a"),
        ("EL5625ILZ", "el5625"),
        ("ISL76534ARXZ-T7A", "isl76534"),
        ("el5325", None),
        ("el55250", None),
    ],
)
def test_order_codes(code, part):
    assert getattr(find_part(code), "name", None) == part


def one(part, keys):
    return i2c(("a", keys)) if part == "isl76534" else spi((part, "a", keys))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one("el5525", "refhh = 13"), "'refhh': unknown key; did you mean refh?"),
        (one("el9", ""), "part: 'el9' is unknown; use el5225"),
        (spi(("isl76534", "a")), "move it to [[i2c]]"),
        (one("el5525", "refh = 13000\nrefl = 0"), "looks like millivolts, so write 13"),
        (one("el5525", "refh = 2\nrefl = 13"), "refl: must be below refh"),
        (one("el5525", "refh = 13"), "refl: is missing"),
        (one("el5525", "refh = nan\nrefl = 0"), "refh: expected a plain number"),
        (one("el5525", "refh = true\nrefl = 0"), "refh: expected a plain number"),
        (one("el5525", "refh = 13,5"), "not valid TOML"),
        (one("isl76534", "refin = 4.9"), "refin: 4.9 is outside 5 to 19 V"),
        (one("el5525", 'shdn_gpio = "X"'), "shdn_gpio: el5525 has no such pin"),
        (one("el5525", 'oscillator = "external"'), "add osc_select_gpio"),
        (one("el5525", "speed_hz = 100000"), "move it above [[spi.chip]]"),
        (one("el5325a", 'shdn_gpio = { line = "X", drive = "open-drain" }'), "never be driven low"),
        (one("el5325a", 'shdn_gpio = { line = "X", active_low = true }'), "needs an inverter"),
        (one("el5325a", "shdn_gpio = 17"), "give a line name"),
        (one("el5625", 'reset_gpio = "X"\nrd_wrbar_gpio = "X"'), "gpio: X is already used"),
        (one("el5625", "bandgap_trim = 32"), "from 0 to 31"),
        (one("el5225", "initial = [1, 2]"), "initial: a table has 10 codes, not 2"),
        (one("el5225", f"initial = {[1024] * 10}"), "from 0 to 1023"),
        (
            one("el5225", f'order = "descending"\ninitial = {list(range(10))}'),
            "breaks the descending",
        ),
        (one("el5225", "limits = { OUTA = [1, 2] }"), "give the reference voltages too"),
        (one("isl76534", "refin = 10\nlimits = { OUTA = [1, 2] }"), "use OUT1 to OUT14 or VCOM"),
        (one("isl76534", "refin = 10\nlimits = { OUT1 = [8000, 9000] }"), "millivolts"),
        (one("isl76534", "refin = 10\nlimits = { OUT1 = [11, 12] }"), "no code of OUT1"),
        (
            one("isl76534", "refin = 10\nlimits = { VCOM = [4, 5] }\ninitial_vcom = 1"),
            "VCOM's limits",
        ),
        (
            one(
                "isl76534",
                'refin = 9\norder = "descending"\nlimits = {OUT1 = [1, 2], OUT3 = [3, 4]}',
            ),
            "no descending table fits",
        ),
        (one("isl76534", "address = 74"), "74 (0x4a) is wrong; write 0x74"),
        (i2c(("a", ""), ("b", "")), "address: is used twice"),
        (spi(("el5225", "a"), ("el5225", "a")), "label: a is already used"),
        (spi(("el5225", "bus")), "label: bus is already used"),
        (spi(("el5225", "../a")), "label: '../a' is not allowed"),
        (
            spi(("el5225", "a")) + spi(("el5225", "b"), name="x", device="/dev//bus"),
            "device: /dev/bus",
        ),
        (spi(("el5225", "a"), keys="speed_hz = 5_000_001"), "speed_hz"),
        (spi(("el5225", "a"), keys="refresh_s = -1"), "refresh_s"),
        (spi(("el5225", "a"), keys="supply_delay_s = 0.1"), "add supply_gpio"),
        (spi(("el5225", "a"), keys='supply_gpio = "EN"\nsupply_delay_s = 50'), "from 0 to 4"),
        (spi(("el5225", "a"), keys='supply_gpio = "EN"\nsupply_delay_s = -1'), "from 0 to 4"),
        (spi(), "add a [[spi.chip]]"),
        ("[spi]\n", "double brackets"),
        (spi(*[("el5225", f"c{n}") for n in range(65)]), "limit of 64"),
        ("".join(spi(("el5225", f"c{n}"), name=f"b{n}") for n in range(65)), "limit of 64 buses"),
        ("#" * (1 << 20) + "\n", "limit of 1 MiB"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("a" + ".a" * 400_000 + " = 1", "nested too deeply"),
        ("b = {a" + ".a" * 400_000 + " = 1}", "nested too deeply"),
        ("a = " + "9" * 100_000, "not valid TOML"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_mistake_names_the_file_the_key_and_the_mend(load, tmp_path, text, message):
    with pytest.raises(BadInput) as caught:
        load(text)
    assert str(caught.value).startswith(str(tmp_path / "board.toml"))
    assert message in str(caught.value)


def test_a_folder_is_read_in_order_and_buses_as_written(tmp_path):
    (tmp_path / "20.TOML").write_text(spi(("el5225", "d"), name="last"))
    (tmp_path / "10.toml").write_text(
        spi(("el5225", "a")) + i2c(("b", "")) + spi(("el5225", "c"), name="second")
    )
    for ignored in (".#10.toml", "10.toml~", "README"):
        (tmp_path / ignored).write_text("not a config")
    assert [bus.chips[0].label for bus in config.load(tmp_path)] == list("abcd")


def test_default_labels_never_change(load):
    (bus,) = load('[[spi]]\ndevice = "/dev/spidev0.0"\nchip = [{ part = "el5225" }]')
    assert (bus.name, bus.chips[0].label) == ("spidev0.0", "el5225-spidev0.0-0")


def test_check_prints_the_board():
    assert (
        "iio:device4  cluster  isl76534 at 0x74  0 to 14.75 V"
        in gammafs("check", "--simulate").stdout
    )
    board = json.loads(gammafs("check", config.BUILTIN_BOARD, "--json").stdout)
    assert board["buses"][0]["chips"][0]["references"] == [7.5, 13]


@pytest.mark.parametrize("command", ["check", "serve"])
def test_a_mistake_ends_with_status_2_and_one_line(tmp_path, command):
    (tmp_path / "bad.toml").write_text(one("el9", ""))
    mount = [tmp_path / "mnt"] * (command == "serve")
    done = gammafs(command, *mount, "--config", tmp_path / "bad.toml", status=2)
    assert len(done.stderr.splitlines()) == 1
    assert not (tmp_path / "mnt").exists()


def test_an_endless_config_is_refused():
    assert "1 MiB" in gammafs("check", "/dev/zero", status=2).stderr


def test_every_config_and_spec_in_the_docs_loads(load, tmp_path):
    pages = [REPO / "README.md", *(REPO / "docs").glob("*.md")]
    # A fenced block, or a here-document.
    toml = re.compile(r"(?sm)(?:```toml|\.toml <<'END')\n(.*?)^(?:```|END)$")
    blocks = [block for page in pages for block in toml.findall(page.read_text())]
    specs = [block for block in blocks if "[panel]" in block]
    configs = [block for block in blocks if block not in specs]
    assert len(specs) >= 2
    assert len(configs) >= 3
    assert all(load(block) for block in configs)
    for block in specs:
        (tmp_path / "spec.toml").write_text(block)
        gammafs("check", "--simulate", "--spec", tmp_path / "spec.toml")


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (i2c(("a", ""), device="/dev/spidev0.0"), "device: /dev/spidev0.0 is an SPI device, but"),
        (spi(("el5225", "a"), device="/dev/i2c-1"), "device: /dev/i2c-1 is an I2C adapter, but"),
        (spi(("el5225", "a"), device="/dev/i2c/1"), "is an I2C adapter"),
        (spi(("el5225", "a"), device="/dev/gpiochip0"), "is a GPIO chip, but an SPI device"),
        (i2c(("a", ""), device="FOLDER/link"), "link is an SPI device"),
        (
            spi(
                ("el5625", "a", 'reset_gpio = { chip = "i2c-1", line = 2 }'),
                keys='supply_gpio = { chip = "i2c-1", line = 3 }',
            ),
            "gpio: /dev/i2c-1 is an I2C adapter, but a GPIO chip is needed",
        ),
        (i2c(("a", ""), device="/dev/i2c-1"), None),
        (spi(("el5225", "a"), device="/dev/i2c-bridge"), None),
    ],
    ids=range(8),
)
def test_check_warns_of_a_node_of_another_kind(tmp_path, text, warning):
    (tmp_path / "link").symlink_to("spidev1.0")
    (tmp_path / "board.toml").write_text(text.replace("FOLDER", str(tmp_path)))
    done = gammafs("check", tmp_path / "board.toml", "--json")
    warnings = json.loads(done.stdout)["warnings"]
    assert [warning in line for line in warnings] == ([True] if warning else [])
