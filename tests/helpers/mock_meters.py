"""Meters on a pseudo-terminal. Their replies are those that public drivers expect, or captured."""

import math
import os
import re
import select
import threading
import tty


class SerialMock:
    """Answers each line that ends in CR. `heard` lists them."""

    def __init__(self):
        self.heard = []
        # What it has received of a command that has not ended.
        self.pending = b""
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
        while not self._over.is_set():
            if select.select([self._master], [], [], 0.01)[0]:
                received = os.read(self._master, 1000)
                *lines, self.pending = (self.pending + received).split(b"\r")
                for line in lines:
                    self.heard.append(line.decode("latin-1").strip())
                    self.say(self.answer(self.heard[-1]))

    def say(self, data):
        os.write(self._master, data)


class Minolta(SerialMock):
    """`read(what)` gives a number; or a whole reply, which may be empty.

    It starts as another program might leave it: in XYZ, foot-lamberts and JEITA flicker, with two
    probes answering. `replies` are given in place of obeying. `state` changes how it starts.
    """

    def __init__(self, read, model="ca410", replies=(), **state):
        super().__init__()
        self.read, self.model, self.replies = read, model, dict(replies)
        self.state = {"COM": "0", "SCS": "0", "MDS": "7", "LUS": "0", "OPR": "12"}
        if model == "ca410":
            self.state |= {"MMS": "0", "FMS": "1", "FCS": "1,1", "zero": "2"}
        self.state |= state

    def answer(self, command):
        reply = self.replies[command] if command in self.replies else self._obey(command)
        return f"{reply}\r".encode("latin-1") if reply else b""

    def _obey(self, command):
        name, _, value = command.partition(",")
        if self.model == "ca310" and self.state["COM"] == "0" and name != "COM":
            return "ER10"
        if name in self.state and re.fullmatch("[0-9,]+", value):
            self.state[name] = value
            return "OK00"
        if command in {"ca310": ["MES"], "ca410": ["MES,1", "MES,2"]}[self.model]:
            return self._measure()
        if command == "ZRC":
            self.state["zero"] = "2"
            return "OK00"
        if self.model == "ca310":
            return "ER10"
        return {
            "IDO,0,1": "OK00,CA-410,00800,CA-VP427A       ,Ver.1.80.0002,80005086,",
            "STR,6": f"OK00,{self.state['LUS']}",
            "STR,23": f"OK00,{self.state['zero']}",
        }.get(command, "ER10")

    def _measure(self):
        if self.state.get("zero") == "0":
            return "ER10"
        flicker = self.state["MMS"] == "2" if self.model == "ca410" else self.state["MDS"] == "6"
        value = self.read("flicker" if flicker else "luminance")
        if isinstance(value, str):
            return value
        fields = self._flicker if flicker else self._colour
        # Each further probe looks at something dimmer, and answers in a line of its own.
        return "\r".join(f"OK00,P{n}{fields(value / int(n))}" for n in self.state["OPR"])

    def _flicker(self, percent):
        if self.model == "ca310":
            return f" {percent:5.1f}"
        value = percent if self.state["FMS"] == "0" else 20 * math.log10(percent / 100)
        return f",{self.state['MDS']},-99999999,-99999999,-99999999,+0.02,{value:.7f}"

    def _colour(self, candelas):
        y = candelas if self.state["LUS"] == "1" else candelas / 3.426
        xyz = [f"{share * y:.7f}" for share in (0.91, 1, 1.03)]
        if self.model == "ca310":
            return " " + ";".join(xyz if self.state["MDS"] == "7" else ["2665", "4228", xyz[1]])
        shown = xyz if self.state["MDS"] == "7" else ["0.3083380", "0.3401959", xyz[1]]
        return "," + ",".join([self.state["MDS"], *shown, "+0.02", "-99999999", *xyz])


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
