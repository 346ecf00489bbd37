"""Input that is absurd, and terminals and streams that are not as expected."""

import io
import os
import resource
import subprocess
import sys
import zipfile

import openpyxl
import pytest

from tests.helpers.fuzz import NAMES, Targets, fuzz
from tests.helpers.support import gammafs, i2c, spi

CHIP = '[[spi]]\ndevice = "/dev/x"\n[[spi.chip]]\npart = "el5225"\n'


def capped():
    """Far above what these inputs need, and far below what a blow-up takes."""
    resource.setrlimit(resource.RLIMIT_CPU, (8, 8))
    resource.setrlimit(resource.RLIMIT_DATA, (400 << 20, 400 << 20))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_fuzzing(shared_board, tmp_path, name):
    runs = list(fuzz(Targets(tmp_path, shared_board.mount, 6000), name, range(400)))
    assert 0 < sum(accepted for _, accepted, _ in runs) < len(runs)


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("a" + '.","' * 20_000 + "=1", "nested too deeply"),
        ("a" + ".'#'" * 20_000 + "=1", "nested too deeply"),
        ("a" + ".\u201c,\u201d" * 20_000 + "=1", "nested too deeply"),
        ('x = """\n"""\n[a' + ' . "\\""' * 20_000 + "]", "nested too deeply"),
        ("".join(f"[a{n}.b.c.d]\n" for n in range(60_000)), "unknown key"),
        ("x = [" + "1," * 500_000 + "]", "keys and values"),
        (CHIP.replace("/dev/x", "/a" * 400_000), "4096 characters"),
        (CHIP + "refh = 0x" + "f" * 5000, "too long"),
        (CHIP + "refh = 13V", "without its unit"),
        (CHIP + "refh = 13,0", "decimal point"),
        (CHIP + "refl = .5", "both sides of the point"),
        (CHIP + 'refh = "13,0"\nrefl = 2', "no unit and no comma"),
        (CHIP + "label = upper", "in quotes"),
        (i2c(("a", "address = 0xE8")), "write 0x74"),
        (i2c(("a", "address = 0xEA")), "write 0x75"),
    ],
    ids=lambda value: ascii(value[-24:]),
)
@pytest.mark.slow
def test_a_config_is_refused_with_its_cause(tmp_path, text, why):
    (tmp_path / "b.toml").write_text(text)
    (line,) = gammafs("check", tmp_path, status=2, preexec_fn=capped).stderr.splitlines()
    assert why in line
    assert len(line) < 600


def workbook(**parts):
    book, plain, out = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            xml = old.read(name).decode()
            if rows := parts.get(os.path.basename(name).removesuffix(".xml")):
                xml = xml.replace("<sheetData></sheetData>", "<sheetData/>")
                xml = xml.replace("<sheetData/>", f"<sheetData>{rows}</sheetData>")
                xml = xml.replace("</cellXfs>", f"{rows}</cellXfs>")
            new.writestr(name, xml)
    return out.getvalue()


@pytest.mark.parametrize(
    ("data", "why"),
    [
        (("x" + " " * 5000 + "x\n") * 200, "no header row"),
        (
            "device,channel,code" + ",x" * 4000 + "\n" + "tv,0,1\n" * 60_000 + "tv,0,2",
            "another value",
        ),
        ("device,channel,code\ntv,0,0x" + "f" * 5000, "not a number"),
        ("device,channel,code\ntv,0," + "1" * 100_000 + "g", "not a number"),
        ("device,channel,code\n" + "tv,0,1\n" * 140_000, "100,000 rows"),
        ("a" + "\u0301\u0316" * 250_000, "no header row"),
        (("1," * 2500 + "\n") * 200, "no header row"),
        (workbook(sheet1=" " * (5 << 20)), "4 MiB unpacked"),
        (workbook(sheet1="<row/>" * 500_000), "30,000 cells"),
        (workbook(styles="<xf/>" * 100_000), "cells and styles"),
        (workbook(sheet1='<row><c r="XFD1"/></row>' * 5000), "too far apart"),
        (workbook(sheet1='<row r="900000000"><c/></row>'), "too far apart"),
        (workbook(sheet1="<row>"), "damaged"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
@pytest.mark.slow
def test_a_profile_is_refused_with_its_cause(shared_board, tmp_path, data, why):
    (tmp_path / "p").write_bytes(data if isinstance(data, bytes) else data.encode())
    done = gammafs("apply", tmp_path / "p", board=shared_board, status=2, preexec_fn=capped)
    assert why in done.stderr
    assert len(done.stderr) < 900


def test_check_names_the_files_that_it_skipped(tmp_path):
    for name in ("a.toml", "b.toml.txt", ".c.toml"):
        (tmp_path / name).write_text(spi(("el5225", "a")))
    assert "skipped .c.toml, b.toml.txt" in gammafs("check", tmp_path).stderr


@pytest.mark.parametrize(
    ("command", "status"),
    [("list >&-", 1), ("save >&-", 1), ("list >/dev/full", 1), ("apply - <&-", 1),
     ("show nobody 2>&-", 2), ("--help >&-", 1)],
)  # fmt: skip
def test_a_closed_or_full_stream_gets_one_line(shared_board, command, status):
    env = {**os.environ, "GAMMAFS_MOUNT": str(shared_board.mount)}
    argv = ["sh", "-c", f'"$0" -m gammafs {command}', sys.executable]
    done = subprocess.run(argv, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, "")
    assert len(done.stderr.splitlines()) == ("2>" not in command), done.stderr


@pytest.mark.parametrize(
    "argv",
    [["show", "{}"], ["list", "{}"], ["list", "--{}"], ["apply", "{}"], ["check", "{}"], ["{}"],
     ["list", "--mount", "{}"], ["install", "--root", "{}"], ["doctor", "--mount", "{}"],
     ["export", "--format", "{}"], ["exec", "--", "{}"], ["save", "/{}/x"], ["store", "{}"]],
    ids=" ".join,
)  # fmt: skip
def test_control_characters_do_not_reach_the_terminal(shared_board, tmp_path, argv):
    argv = [sys.executable, "-m", "gammafs", *(word.format("a\x1b[2J\x07\x9bb") for word in argv)]
    env = {**os.environ, "GAMMAFS_MOUNT": str(shared_board.mount)}
    done = subprocess.run(argv, env=env, cwd=tmp_path, capture_output=True, text=True)
    assert "\\x1b" in done.stdout + done.stderr
    assert not set("\x1b\x07\x9b") & set(done.stdout + done.stderr)


@pytest.mark.parametrize("columns", [25, 40, 60])
def test_show_fits_the_terminal(shared_board, columns):
    shown = gammafs("show", board=shared_board, env={**os.environ, "COLUMNS": str(columns)}).stdout
    assert max(map(len, shown.splitlines())) <= columns
    assert "14 VCOM   512   7.375 V" in shown
