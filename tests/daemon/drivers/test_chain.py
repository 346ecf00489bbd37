"""Daisy chains and their pins."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers.support import SHAPES, refused, sent, spi

LINKS = st.tuples(st.sampled_from(["el5225", "el5325a", "el5525", "el5625"]), st.booleans())


@pytest.mark.parametrize("chains", [10, pytest.param(40, marks=pytest.mark.slow)])
def test_no_write_on_a_random_chain_moves_anything_else(gammafs_factory, chains):
    board, numbers = gammafs_factory(spi(("el5225", "first"))), itertools.count()

    @settings(max_examples=chains)
    @given(st.lists(LINKS, min_size=1, max_size=7), st.randoms(use_true_random=True))
    def check(links, chance):
        name, described = f"chain{next(numbers)}", []
        for position, (part, external) in enumerate(links):
            keys = f'oscillator = "{"external" if external else "internal"}"\n'
            keys += f'osc_select_gpio = "{name}.{position}"' * (part == "el5525")
            described.append((part, f"{name}.{position}", keys))
        board.reload(spi(*described, name=name))
        bus, chips = board.bus(name), [board.chip(label) for _, label, _ in described]
        shapes = [SHAPES[part] for part, _ in links]
        expected, moves = [chip.codes for chip in chips], [chip.moves for chip in chips]

        def expect(index, first, codes):
            for channel, code in enumerate(codes, first):
                moves[index] += expected[index][channel] != code
                expected[index][channel] = code

        def compare():
            assert [chip.codes for chip in chips] == expected
            assert [chip.moves for chip in chips] == moves, "an output moved and came back"
            assert [chip.get("oscillator") == "external" for chip in chips] == [e for _, e in links]

        def write(index, channel, code):
            chips[index].write(f"out_voltage{channel}_raw", code)

        def table(index):
            gamma, _, steps = shapes[index]
            codes = [chance.randrange(steps) for _ in range(gamma)]
            expect(index, 0, codes)
            return codes

        outputs = [(index, n) for index, shape in enumerate(shapes) for n in range(shape[1])]
        writes = [(*output, chance.randrange(shapes[output[0]][2])) for output in outputs]
        chance.shuffle(writes)
        for index, channel, code in writes[:5]:
            write(index, channel, code)
            expect(index, channel, [code])
            compare()

        index = chance.randrange(len(chips))
        chips[index].write("gamma_table", table(index))
        compare()

        bus.clear_trace()
        codes = " ".join(str(code) for index in range(len(chips)) for code in table(index))
        board.write(f"chains/{name}/gamma_table", codes)
        assert len(bus.trace) == max(gamma for gamma, _, _ in shapes)
        assert board.read(f"chains/{name}/gamma_table") == codes
        compare()

        # A slow bus, so that the writers really queue.
        bus.set("delay_ms", 1)
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(write, *zip(*writes, strict=True)))
        for index, channel, code in writes:
            expect(index, channel, [code])
        compare()

    check()


def test_the_longest_chain(gammafs_factory):
    board = gammafs_factory(spi(*[("el5625", f"c{n}") for n in range(64)], keys="loopback = true"))
    board.write("chains/bus/gamma_table", " ".join(map(str, range(64 * 18))))
    assert board.chip("c63").codes == [*range(63 * 18, 64 * 18), 1024]


def test_shdn_stops_one_chip_and_is_never_driven_low(board):
    upper, lower = board.chip("upper"), board.chip("lower")
    pins = upper.millivolts
    lower.write("powerdown", 1)
    assert (lower.pins["shdn"], lower.millivolts, upper.millivolts) == ("high", [None] * 12, pins)
    assert upper.read("powerdown") == "0"
    lower.write("powerdown", 0)
    assert (lower.pins["shdn"], lower.millivolts) == ("z", [4750] * 12)


def test_a_supply_switch_takes_the_chain_down_and_waking_sends_its_codes(board):
    upper, lower = board.chip("upper"), board.chip("lower")
    lower.write("oscillator", "external")
    upper.write("powerdown", 1)
    assert (lower.read("powerdown"), lower.millivolts) == ("1", [None] * 12)
    upper.bus.clear_trace()
    upper.write("out_voltage0_raw", 700)
    upper.write("resync", 1)
    assert sent(upper.bus) == [], "an unpowered chip is not clocked"
    with refused("EBUSY"):
        upper.write("eeprom_recall", 1)
    lower.write("powerdown", 0)
    assert (upper.codes, lower.codes) == ([700] + [512] * 17, [512] * 12)
    assert (upper.read("powerdown"), lower.get("oscillator")) == ("0", "external")


def test_reset_pulses_the_pin_and_restores_the_chip(board):
    chip = board.chip("tv")
    chip.write("bandgap_trim", 4)
    codes, moves = chip.codes, chip.moves
    chip.write("reset", 1)
    assert chip.moves > moves
    assert (chip.codes, chip.get("bandgap_trim")) == (codes, "4")
    assert chip.pins == {"rd_wrbar": "low", "reset": "high", "supply": "high"}


def test_the_el5525_selects_its_oscillator_by_a_pin(board):
    chip = board.chip("upper")
    assert chip.pins["osc_select"] == "low"
    chip.write("oscillator", "External")
    assert (chip.pins["osc_select"], chip.read("oscillator")) == ("high", "external")


@pytest.mark.parametrize("label", ["lower", "tv", "cluster"])
def test_resync_heals_a_brown_out(board, label):
    chip = board.chip(label)
    chip.write("out_voltage2_raw", 9)
    codes = chip.codes
    chip.power_cycle()
    assert chip.codes != codes
    chip.write("resync", 1)
    assert chip.codes == codes
