"""Light sensors, as folders laid out like those of the kernel's drivers."""

from gammafs.lab.meters import choose_meter, iio


class SensorBench:
    """A folder of devices, and a clock that moves only in `sleep`."""

    def __init__(self, root):
        self.root, self.now_s = root, 0.0
        # Files whose reads are answered by a function.
        self.live = {}

    def add(self, name, files):
        folder = self.root / f"iio:device{len(list(self.root.iterdir()))}"
        for file, text in {"name": name, **files}.items():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / file).write_text(f"{text}\n")
        return folder

    def open(self, device):
        meter = choose_meter(f"iio:{device}", 45)
        meter.open()
        return meter

    def sensor(self, files, name="sensor"):
        self.add(name, files)
        return self.open(name)

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds

    def read(self, path, _):
        return (
            f"{self.live[path.name]()}\n".encode() if path.name in self.live else path.read_bytes()
        )


def mock_sysfs(tmp_path, monkeypatch):
    bench = SensorBench(tmp_path)
    monkeypatch.setattr(iio, "DEVICES", tmp_path)
    monkeypatch.setattr(iio, "time", bench)
    monkeypatch.setattr(iio, "read_without_waiting", bench.read)
    return bench
