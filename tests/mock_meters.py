"""Meters on a pseudo-terminal. Their replies are those that public drivers expect, or captured."""

import math
import os
import select
import threading
import tty


class SerialMock:
    """Answers each line that ends in CR. `heard` lists them."""

    def __init__(self):
        self.heard = []
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.port = os.ttyname(self._slave)
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._over.set()
        self._thread.join()
        os.close(self._master)
        os.close(self._slave)

    def _serve(self):
        pending = b""
        while not self._over.is_set():
            if select.select([self._master], [], [], 0.05)[0]:
                *lines, pending = (pending + os.read(self._master, 1000)).split(b"\r")
                for line in lines:
                    self.heard.append(line.decode("latin-1").strip())
                    os.write(self._master, self.answer(self.heard[-1]))


class Minolta(SerialMock):
    """`read(what)` gives a number; or a whole reply, which may be empty."""

    def __init__(self, read, model="ca410", replies=()):
        super().__init__()
        self.read, self.model, self._flicker = read, model, False
        self.replies = {
            "ca310": dict.fromkeys(["COM,1", "COM,0", "SCS,3", "MDS,0", "MDS,6"], "OK00"),
            "ca410": {
                "IDO,0,1": "OK00,CA-410,00800,CA-VP427A       ,Ver.1.80.0002,80005086,",
                "STR,6": "OK00,1",
                "STR,23": "OK00,2",
                **dict.fromkeys(["LUS,1", "ZRC", "SCS,3", "MMS,1", "MMS,2", "FCS,0,0"], "OK00"),
            },
        }[model] | dict(replies)

    def answer(self, command):
        if command[:3] in ("MDS", "MMS"):
            self._flicker = command in ("MDS,6", "MMS,2")
        reply = self.replies.get(command, "ER10")
        if command in {"ca310": ["MES"], "ca410": ["MES,1", "MES,2"]}[self.model]:
            reply = self.read("flicker" if self._flicker else "luminance")
        if not isinstance(reply, str):
            reply = {
                ("ca310", False): "OK00,P1 2665;4228;{:.4f}",
                ("ca310", True): "OK00,P1 {:5.1f}",
                (
                    "ca410",
                    False,
                ): "OK00,P1,0,0.3083380,0.3401959,{:.7f},+0.02,-99999999,0.1,0.1,0.1",
                ("ca410", True): "OK00,P1,0,-99999999,-99999999,-99999999,+0.02,{:.7f}",
            }[self.model, self._flicker].format(reply)
        return f"{reply}\r".encode() if reply else b""


class KleinK10(SerialMock):
    """Enough of one for ArgyllCMS. `read()` gives cd/m², or None for no reply."""

    def __init__(self, read):
        super().__init__()
        self.read = read

    def answer(self, command):
        if command.startswith(";"):
            return b"D4<0>"
        data = {"P0": b"K-10-A 123456789", "P2": b"v01.09fh", "D7": b"\xff" * 1920}.get(
            command, b""
        )
        if command == "N5":
            if (luminance := self.read()) is None:
                return b""
            data = (
                b"".join(map(self._number, (0.95 * luminance, luminance, 1.09 * luminance))) + b"\0"
            )
        return command.encode("latin-1") + data + b"<0>"

    @staticmethod
    def _number(value):
        """A sign and 15 bits of mantissa, then an exponent: mantissa · 2^(exponent − 16)."""
        fraction, exponent = math.frexp(value)
        return int(fraction * 2**15).to_bytes(2, "big") + (exponent + 1).to_bytes(1, signed=True)
