"""Runs the menu on the terminal, until its codes are kept or put back."""

import contextlib

from gammafs.client.custody import Custody
from gammafs.errors import BadInput, Failure, Interrupted
from gammafs.lab.screens import confirm_shown
from gammafs.lab.trim import view
from gammafs.lab.trim.board_vcom import CalibratorTrim
from gammafs.lab.trim.menu import Menu
from gammafs.lab.trim.pastes import Fingers
from gammafs.lab.trim.terminal import Terminal, taken_over
from gammafs.records import TrimRecord

# How often the window's size, a lone Esc, the display and the chips are looked at while idle.
_IDLE_S = 0.25


def sit(menu: Menu, title: str, custody: Custody[TrimRecord] | None = None) -> list[str]:
    """Run the menu until the user leaves it, and return what went wrong.

    Unless `menu.kept`, the first entry says what became of the codes.
    """
    run = custody or Custody[TrimRecord]("trim")
    terminal = contextlib.ExitStack()

    def work() -> None:
        if menu.screen:
            run.close_later(menu.screen.close)
        run.close_later(terminal.close)
        window = terminal.enter_context(taken_over())
        if isinstance(menu.trim, CalibratorTrim):
            run.guard_too(menu.trim.calibrator)
        run.guard(menu.trim.outputs).resend("resync")
        if menu.screen:
            menu.screen.open()
        _serve(menu, title, window)

    with run.signals:
        try:
            run.perform(work)
        except BadInput:
            raise
        except Failure:
            pass  # It is among the problems.
        except Interrupted:
            menu.kept = False  # It may have come just after Enter.
    return run.problems


def _serve(menu: Menu, title: str, terminal: Terminal) -> None:
    """Draw the menu and carry out keys, until the codes are kept.

    Keys that came together are all carried out before the next drawing, since the line may be slow.
    """
    fingers = Fingers(terminal.keyboard)
    while True:
        caption = menu.show_pattern()
        if terminal.keyboard.escape_pending:
            caption = "Esc: the old codes go back in a moment"
        terminal.draw(view.lay_out(menu, title, caption, *terminal.size()))
        keys = fingers.read(_IDLE_S)
        confirm_shown(menu.screen)
        if keys is None:
            menu.message = "Waiting for the end of a paste"
            terminal.draw(view.lay_out(menu, title, caption, *terminal.size()))
            fingers.skip_paste()
            menu.message = "Pasted text was ignored; press keys one at a time"
            continue
        if not keys:
            menu.idle()
        for key in keys:
            if key == "ctrl-l":
                terminal.repaint()
            menu.press(key)
            if menu.kept:
                return
