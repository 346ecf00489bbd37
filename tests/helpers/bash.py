"""An interactive bash on a terminal, in which a test presses Tab."""

import os
import pty
import re
import select
import subprocess

_PATIENCE_S = 60
# Lists have one match a line. Ctrl-T prints the line that is being edited, and clears it.
_SETUP = r"""
bind 'set completion-display-width 0'; bind 'set completion-query-items 0'
bind 'set page-completions off'; bind 'set bell-style none'; bind 'set enable-bracketed-paste off'
bind -x '"\C-t": printf "\n<<%s>>\n" "$READLINE_LINE"; READLINE_LINE='
PS1='$ '; unset HISTFILE
"""


class Bash:
    def __init__(self, folder, script, **env):
        """It runs `script` first, with `folder` as its home and its working folder."""
        (folder / ".bashrc").write_text(_SETUP + script)
        self._terminal, inner = pty.openpty()
        env = {"PATH": "/usr/bin:/bin", "TERM": "ansi", "INPUTRC": os.devnull, **env}
        self._process = subprocess.Popen(
            ["setsid", "--ctty", "bash", "-i"],
            stdin=inner,
            stdout=inner,
            stderr=inner,
            cwd=folder,
            env={**env, "HOME": str(folder), "COLUMNS": "500", "LANG": "C.UTF-8"},
        )
        os.close(inner)
        self._read_until_prompt("")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        os.close(self._terminal)

    def _read_until_prompt(self, after):
        shown = ""
        while not re.search(rf"(?s){after}.*\$ $", shown):
            assert select.select([self._terminal], [], [], _PATIENCE_S)[0], shown
            shown += os.read(self._terminal, 65536).decode()
        return re.sub(r"\x1b\[[0-9;?]*[A-Za-z]|\r", "", shown)

    def _press(self, keys):
        """The line after these keys, and whatever else was printed."""
        os.write(self._terminal, f"{keys}\x14".encode())
        before, _, line = self._read_until_prompt(">>").rpartition("<<")
        printed = [row.strip() for row in before.split("\n")[1:] if not row.startswith("$ ")]
        return line.rpartition(">>")[0], [row for row in printed if row]

    def line(self, keys):
        """What the line is after these keys, which must print nothing."""
        line, printed = self._press(keys)
        assert printed == []
        return line

    def listed(self, typed):
        """What bash lists when asked for every match."""
        return self._press(f"{typed}\x1b?")[1]
