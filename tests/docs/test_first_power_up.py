"""docs/first-power-up.md, typed into the demo's shell as a reader would."""

import re

import pytest

from tests.helpers.support import REPO
from tests.helpers.terminal import ENTER, LEFT, RIGHT, Terminal

PAGE = (REPO / "docs/first-power-up.md").read_text()
# A line, or a here-document.
COMMANDS = re.findall(
    r"(?ms)^[^\n]*<<'END'.*?^END$|^[^\n]+", "".join(re.findall(r"(?s)```sh\n(.*?)```", PAGE))
)


def flicker(terminal):
    return float(re.search(r"flicker ([0-9.]+)%", terminal.text)[1])


def press_and_look(terminal, key, see):
    """The flicker after a key. A message wipes the caption, so the figure read is a new one."""
    terminal.press(key, see)
    # Shift-Up has no meaning, and End stays on VCOM. Unlike letters, they act without a wait.
    terminal.press("\x1b[1;2A", see="Enter keeps the codes")
    terminal.press("\x1b[F", see="Simulated panel")
    terminal.see("%")
    return flicker(terminal)


def set_vcom_by_eye(terminal):
    """The page's steps. Returns the code that is kept."""
    terminal.see("Enter keep")
    code = 490
    terminal.press("v", see="i inversion")
    press_and_look(terminal, "<", f"VCOM {code}")
    names = ["2-dot", "1+2-dot", "column", "row", "dot"]
    seen = {name: press_and_look(terminal, "i", f", {name} inversion") for name in names}
    assert max(seen, key=seen.get) == "dot"
    least = seen["dot"]
    while (now := press_and_look(terminal, RIGHT, f"VCOM {code + 1}")) < least:
        code, least = code + 1, now
    assert least < seen["dot"] / 10
    terminal.press(LEFT, see=f"VCOM {code}")
    terminal.press(" ", see="OLD codes")
    terminal.press(" ", see="NEW codes")
    terminal.type(ENTER)
    return code


@pytest.fixture
def demo(tmp_path):
    with Terminal(REPO / "tools/demo", env={"TMPDIR": str(tmp_path), "HISTFILE": ""}) as terminal:
        try:
            terminal.see("gammafs demo:")
            yield terminal
        finally:
            # The demo unmounts when its shell ends, which it does when the terminal goes.
            terminal.hang_up()
            terminal.finish()


@pytest.mark.slow
def test_the_page_leads_to_a_stored_picture(demo):
    said = {}
    for number, command in enumerate(COMMANDS):
        name = command.split()[1]
        demo.type(f'clear; {{ {command}\n}}; echo "step {number} gave $?."\n')
        if name == "probe":
            demo.see("unplugged")
            demo.type("yes\n")
        elif name == "pattern":
            demo.see("16 steps from grey 0 to 255")
            demo.type("x")
        elif name == "trim":
            vcom = set_vcom_by_eye(demo)
        demo.wait(lambda n=number: re.search(rf"step {n} gave \d+\.", demo.text), command)
        assert f"step {number} gave {1 if name == 'diff' else 0}." in demo.text
        said[name] = demo.text
    assert re.search(rf"VCOM 500 .* {vcom} ", said["diff"])
    demo.type('clear; cat "$GAMMAFS_MOUNT/sim/cluster/eeprom"\n')
    demo.see(f"944 805 757 701 663 642 569 465 392 371 330 271 222 80 {vcom}")
