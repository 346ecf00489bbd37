"""Runs the menu on the terminal, until its codes are kept or put back."""

from gammafs.client.outputs import rollback_of
from gammafs.client.signals import Interrupted, Signals
from gammafs.errors import BadInput, Failure
from gammafs.lab.trim import view
from gammafs.lab.trim.menu import Menu
from gammafs.lab.trim.terminal import Terminal, taken_over

# How often the window's size, a lone Esc and the chips are looked at while no key comes.
_IDLE_S = 0.25


def sit(menu: Menu, title: str) -> list[str]:
    """Returns what went wrong. Unless `menu.kept`, the first entry says what became of the codes.

    The codes go back before the terminal and the console do, since either of those may hang.
    """
    problems = []
    with Signals() as signals:
        try:
            with taken_over() as terminal, menu.trim.outputs:
                try:
                    if menu.screen:
                        menu.screen.open()
                    _serve(menu, title, terminal)
                finally:
                    signals.hold()
        except BadInput:
            raise
        except Failure as failure:
            problems.append(str(failure))
        except Interrupted as stop:
            menu.kept = False  # It may have come just after Enter.
            problems.append("; ".join(filter(None, [str(stop), rollback_of(stop)])))
        finally:
            signals.hold()
            try:
                if menu.screen:
                    menu.screen.close()
            except Failure as failure:
                problems.append(str(failure))
    return problems


def _serve(menu: Menu, title: str, terminal: Terminal) -> None:
    """Keys that came together are all carried out before a slow line is given a new page."""
    while True:
        caption = menu.show_pattern()
        if terminal.keyboard.escape_pending:
            caption = "Esc: the old codes go back in a moment"
        terminal.draw(view.lay_out(menu, title, caption, *terminal.size()))
        keys = terminal.keyboard.read(_IDLE_S)
        if not keys:
            menu.idle()
        for key in keys:
            if key == "ctrl-l":
                terminal.repaint()
            menu.press(key)
            if menu.kept:
                return
