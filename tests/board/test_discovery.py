"""Three descriptions, one board. The real udev is tested in tests/vm."""

import struct
import subprocess
from dataclasses import replace

import pytest

from gammafs.board import config
from gammafs.board.discovery import survey
from gammafs.board.nodes import BusNode
from gammafs.cli.doctor.kernel import chip_select
from tests.helpers.support import REPO, i2c, spi

# As much of a Raspberry Pi's tree as the overlay refers to.
BASE = """/dts-v1/;
/ {
    spi0: spi { #address-cells = <1>; #size-cells = <0>; spidev0: spidev@0 { reg = <0>; }; };
    i2c1: i2c { #address-cells = <1>; #size-cells = <0>; };
};
"""
CHAIN = [("el5525", "upper", "refh = 13\nrefl = 7.5"), ("el5525", "lower", "refh = 7.5\nrefl = 2")]
PROPERTIES = {
    "GAMMAFS_CHAIN": "el5525,EL5525",
    "GAMMAFS_CHAIN_LABEL": "panel",
    "GAMMAFS_LABELS": "upper, lower",
    "GAMMAFS_REFH": "13,7.5",
    "GAMMAFS_REFL": "7.5 2",
}


def unflatten(blob, folder):
    """Lay a flattened device tree out as the kernel does under /sys/firmware/devicetree/base."""
    at, strings = struct.unpack_from(">II", blob, 8)

    def name(start):
        return blob[start : blob.index(b"\0", start)].decode()

    path = []
    while (token := struct.unpack_from(">I", blob, at)[0]) != 9:
        at += 4
        if token == 1:
            path.append(name(at))
            folder.joinpath(*path).mkdir(parents=True)
            at += len(path[-1]) + 1
        elif token == 2:
            path.pop()
        elif token == 3:
            length, offset = struct.unpack_from(">II", blob, at)
            folder.joinpath(*path, name(strings + offset)).write_bytes(
                blob[at + 8 : at + 8 + length]
            )
            at += 8 + length
        at += -at % 4


@pytest.fixture
def overlay(tmp_path):
    """The example overlay, compiled and applied."""
    (tmp_path / "base.dts").write_text(BASE)
    for source in (tmp_path / "base.dts", REPO / "docs/gammafs-overlay.dts"):
        subprocess.run(["dtc", "-@", "-o", f"{source.stem}.dtb", source], cwd=tmp_path, check=True)
    merge = ["fdtoverlay", "-i", "base.dtb", "-o", "all.dtb", "gammafs-overlay.dtb"]
    subprocess.run(merge, cwd=tmp_path, check=True)
    unflatten((tmp_path / "all.dtb").read_bytes(), tmp_path / "devicetree/base")
    return tmp_path / "devicetree/base"


@pytest.fixture
def machine(tmp_path):
    class Machine:
        def device(self, path, of_node=None, **attributes):
            folder = tmp_path / "devices/platform" / path
            folder.mkdir(parents=True, exist_ok=True)
            for name, value in {"uevent": "", **attributes}.items():
                (folder / name).write_text(value + "\n")
            if of_node:
                (folder / "of_node").symlink_to(of_node)
            return folder

        def spi(self, number=0, select=0, modalias="spidev", of_node=None, **properties):
            name = f"{number}.{select}"
            path = f"fe204000.spi/spi_master/spi{number}/spi{name}"
            device = self.device(path, of_node, modalias=f"spi:{modalias}")
            return BusNode("spi", f"/dev/spidev{name}", device, properties)

        def i2c(self, number=1, of_node=None, **properties):
            path = f"fe804000.i2c/i2c-{number}"
            self.device(f"{path}/{number}-0050", modalias="i2c:24c02")
            self.device(f"{path}/{number}-0074", of_node, modalias="i2c:isl76534")
            return BusNode(
                "i2c", f"/dev/i2c-{number}", self.device(path, name="bcm2835"), properties
            )

        def config(self, text):
            (tmp_path / "board.toml").write_text(text)
            return config.load(tmp_path / "board.toml")

    return Machine()


def only(found):
    assert found.problems == []
    (placement,) = found.placements
    return replace(placement.spec, device=None, place=None)


def test_all_three_describe_the_same_chain(machine, overlay, tmp_path):
    written = only(survey(machine.config(spi(*CHAIN, name="panel")), []))
    assert only(survey([], [machine.spi(**PROPERTIES)])) == written
    assert only(survey([], [machine.spi(GAMMAFS_CONFIG=str(tmp_path / "board.toml"))])) == written
    assert only(survey([], [machine.spi(of_node=overlay / "spi/gamma@0")])) == written


def test_all_three_describe_the_same_isl76534(machine, overlay):
    written = machine.config(i2c(("cluster", "refin = 14.75")))[0].chips
    properties = {"CHAIN": "isl76534", "LABELS": "cluster", "ADDRESSES": "0x74", "REFIN": "14.75"}
    node = machine.i2c(**{f"GAMMAFS_{key}": value for key, value in properties.items()})
    assert only(survey([], [node])).chips == written
    assert only(survey([], [machine.i2c(of_node=overlay / "i2c/gamma@74")])).chips == written


def regulator(least, most, more=""):
    return f"regulator-min-microvolt = <{least}>; regulator-max-microvolt = <{most}>; {more}"


@pytest.mark.parametrize(
    ("supply", "setting", "refin"),
    [
        (regulator(14_750_000, 14_750_000), "", "refin = 14.75"),
        (regulator(14_750_000, 14_750_000), "isil,refin-microvolt = <9000000>;", "refin = 9"),
        (regulator(12_000_000, 15_000_000), "", ""),
        (regulator(3_300_000, 3_300_000), "", ""),
        (regulator(14_750_000, 14_750_000, 'status = "disabled";'), "", ""),
        ("", "", ""),
    ],
    ids=["fixed", "overruled", "adjustable", "out of range", "disabled", "no voltage"],
)
def test_an_isl76534s_reference_from_vref_supply(machine, tmp_path, supply, setting, refin):
    source = f"""/dts-v1/; / {{
        other: other {{ {regulator(5_000_000, 5_000_000)} }};
        regulators {{ vref: vref {{ compatible = "regulator-fixed"; {supply} }}; }};
        gamma {{ label = "a"; vdd-supply = <&other>; vref-supply = <&vref>; {setting} }};
    }};"""
    unflatten(
        subprocess.check_output(["dtc", "-O", "dtb"], input=source.encode()),
        tmp_path / "devicetree/base",
    )
    found = survey([], [machine.i2c(of_node=tmp_path / "devicetree/base/gamma")])
    assert only(found).chips == machine.config(i2c(("a", refin)))[0].chips


def test_precedence(machine):
    def parts(configured, node):
        return [chip.part.name for chip in only(survey(configured, [node])).chips]

    known = machine.spi(modalias="el5225")
    described = replace(known, properties={"GAMMAFS_CHAIN": "el5325a"})
    assert parts([], known) == ["el5225"]
    assert parts([], described) == ["el5325a"]
    assert parts(machine.config(spi(("el5625", "a"), device=known.path)), described) == ["el5625"]


def test_a_modalias_gives_no_references_and_a_label_that_survives_renumbering(machine):
    for make in (lambda number: machine.spi(number, modalias="el5525"), machine.i2c):
        (first,), (later,) = (only(survey([], [make(number)])).chips for number in (1, 12))
        assert (first.references, first) == (None, later)
    assert machine.spi(3, 1).place == "/platform/fe204000.spi/spi_master/spi/spi.1"


def test_other_devices_are_ignored(machine):
    assert (
        survey([], [machine.spi(modalias="mcp2515"), machine.spi(0, 1, "isl76534")]).placements
        == []
    )


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"GAMMAFS_CHAIN": "el5525,el9"}, "'el9' is unknown"),
        ({"GAMMAFS_CHAIN": ""}, "GAMMAFS_CHAIN is missing"),
        ({"GAMMAFS_REFH": "13,5,7,5"}, "4 values for 2 chips"),
        ({"GAMMAFS_REFH": "13000"}, "millivolts"),
        ({"GAMMAFS_LABEL": "x"}, "'GAMMAFS_LABEL' is unknown"),
        ({"GAMMAFS_LABELS": "good,x"}, "good is already used"),
        ({"GAMMAFS_CONFIG": "/x"}, "must be the only"),
    ],
)
def test_a_bad_description_harms_no_other_chip(machine, change, why):
    good = machine.spi(GAMMAFS_CHAIN="el5225", GAMMAFS_LABELS="good")
    found = survey([], [good, machine.spi(0, 1, "el5525", **{**PROPERTIES, **change})])
    assert [placement.node for placement in found.placements] == [good.path]
    (problem,) = found.problems
    assert "/dev/spidev0.1" in problem
    assert why in problem


@pytest.mark.parametrize(
    ("name", "value", "why"),
    [
        ("isil,refh-microvolt", struct.pack(">I", 13), "too small to be microvolts"),
        ("isil,refh-microvolt", b"13\0", "32-bit cells"),
        ("#daisy-chained-devices", struct.pack(">I", 2**31), "give 1 to 64"),
        ("isil,chain", b"el5525\0", "as many as isil,chain"),
    ],
)
def test_a_bad_device_tree(machine, overlay, name, value, why):
    (overlay / "spi/gamma@0" / name).write_bytes(value)
    assert why in survey([], [machine.spi(of_node=overlay / "spi/gamma@0")]).problems[0]


def test_a_mixed_chain_in_the_device_tree(machine, overlay):
    (overlay / "spi/gamma@0/isil,chain").write_bytes(b"el5525\0el5225\0")
    bus = only(survey([], [machine.spi(of_node=overlay / "spi/gamma@0")]))
    assert [chip.part.name for chip in bus.chips] == ["el5525", "el5225"]


@pytest.mark.parametrize(
    ("match", "node", "why"),
    [
        ('DRIVER = "spi-bcm*", chip_select = 1', "/dev/spidev4.1", ""),
        ('place = "*/fe204000.spi/*.0"', "/dev/spidev4.0", ""),
        ('idVendor = "1d50", ID_PATH = "second"', "/dev/spidev4.1", ""),
        ('driver = "spi-bcm2835"', None, "all match"),
        ('driver = "other"', None, "is not there"),
    ],
)
def test_a_config_picks_its_bus_by_attributes(machine, match, node, why):
    machine.device("fe204000.spi", uevent="DRIVER=spi-bcm2835", idVendor="1d50")
    nodes = [machine.spi(4, 0), machine.spi(4, 1, ID_PATH="second")]
    buses = machine.config(f'[[spi]]\nmatch = {{ {match} }}\nchip = [{{ part = "el5225" }}]')
    (placement,) = survey(buses, nodes).placements
    assert placement.node == node
    assert why in placement.why


def test_a_config_works_without_libudev(machine):
    assert survey(machine.config(spi(("el5225", "a"))), None).placements[0].node == "/dev/bus"


def test_a_removed_bus_stays_listed(machine):
    (present,) = survey([], [machine.spi(**PROPERTIES)]).placements
    (gone,) = survey([], [], seen=[present.spec]).placements
    assert (gone.spec, gone.node) == (present.spec, None)


def test_the_device_tree_says_what_udev_properties_can(machine, overlay):
    node = overlay / "spi/gamma@0"
    for name, value in {
        "isil,chain": b"el5525\0el5625\0",
        "isil,oscillator": b"external\0",
        "isil,osc-select-lines": b"OSC\0\0",
        "isil,supply-line": b"EN\0",
        "isil,supply-delay-ms": struct.pack(">I", 250),
        "isil,bandgap-trim": struct.pack(">I", 3),
        "isil,gamma-order": b"descending\0ascending\0",
        "isil,refresh-ms": struct.pack(">I", 1500),
    }.items():
        (node / name).write_bytes(value)
    properties = {
        **PROPERTIES,
        "GAMMAFS_CHAIN": "el5525,el5625",
        "GAMMAFS_OSCILLATOR": "external",
        "GAMMAFS_OSC_SELECT_GPIO": "OSC,",
        "GAMMAFS_SUPPLY_GPIO": "EN",
        "GAMMAFS_SUPPLY_DELAY_S": "0.25",
        "GAMMAFS_BANDGAP_TRIM": ",3",
        "GAMMAFS_ORDER": "descending,ascending",
        "GAMMAFS_REFRESH_S": "1.5",
    }
    bus = only(survey([], [machine.spi(of_node=node)]))
    assert bus == only(survey([], [machine.spi(0, 1, **properties)]))
    assert (bus.chips[1].oscillator, bus.chips[1].bandgap_trim) == ("external", 3)
    assert bus.supply_delay_s == 0.25

    node = overlay / "i2c/gamma@74"
    (node / "isil,gamma-order").write_bytes(b"descending\0")
    (node / "isil,refresh-ms").write_bytes(struct.pack(">I", 250))
    (node / "isil,no-verify").touch()
    bus = only(survey([], [machine.i2c(of_node=node)]))
    assert bus.refresh_s == 0.25
    assert bus.chips[0].order == "descending"
    assert not bus.chips[0].verify


@pytest.mark.parametrize(("keys", "speed_hz"), [("", 500_000), ("speed_hz = 1_000_000", 1_000_000)])
def test_a_config_keeps_the_device_trees_lower_speed(machine, overlay, keys, speed_hz):
    (overlay / "spi/gamma@0/spi-max-frequency").write_bytes(struct.pack(">I", 500_000))
    node = machine.spi(of_node=overlay / "spi/gamma@0")
    configured = machine.config(spi(*CHAIN, device=node.path, keys=keys))
    assert only(survey(configured, [node])).speed_hz == speed_hz


@pytest.mark.parametrize(
    ("cells", "select", "result"),
    [(None, 0, "warning"), ([7, 8, 1], 0, "ok"), ([0, 7, 8, 1], 0, "warning"),
     ([0, 7, 8, 1], 1, "ok"), ([7, 0, 0], 1, "warning")],
)  # fmt: skip
def test_doctor_warns_of_a_controllers_own_chip_select(machine, overlay, cells, select, result):
    (overlay / "gpio").mkdir()
    (overlay / "gpio/phandle").write_bytes(struct.pack(">I", 7))
    (overlay / "gpio/#gpio-cells").write_bytes(struct.pack(">I", 2))
    if cells:
        (overlay / "spi/cs-gpios").write_bytes(struct.pack(f">{len(cells)}I", *cells))
    (finding,) = chip_select(machine.spi(0, select, of_node=overlay / "spi/gamma@0"))
    assert finding.result == result
    assert "cs-gpios" in (finding.mend or finding.detail)
