"""The scripts in tools/, and the commands that the docs print."""

import os
import re
import shutil
import subprocess
import sys
from textwrap import indent

import pytest

from tests.helpers.support import LABELS, REPO


def tool(name, *argv, **options):
    argv = [REPO / "tools" / name, *map(str, argv)]
    return subprocess.run(argv, capture_output=True, text=True, **options)


def test_the_demo_shell_sets_each_part_and_cleans_up(tmp_path):
    script = "".join(
        f"echo 5 > by-label/{label}/out_voltage3_raw\n"
        f"echo 512 > by-label/{label}/out_voltage3_raw\n"
        f"cut -d ' ' -f 4 sim/{label}/codes sim/{label}/millivolts\n"
        for label in LABELS.values()
    )
    done = tool("demo", input=script, env={**os.environ, "TMPDIR": str(tmp_path)})
    assert done.stdout.split()[-10::2] == ["512"] * 5
    assert list(map(float, done.stdout.split()[-9::2])) == [7500, 4750, 10250, 4750, 7375]
    assert (done.returncode, list(tmp_path.iterdir())) == (0, [])
    assert tool("demo", "sh", "-c", "exit 3").returncode == 3


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("docs/tuning.md", ["cluster isl76534 chip verified: 944 "]),
        ("docs/curve.md", ["lower el5325a host verified: "]),
    ],
)
@pytest.mark.slow
def test_the_commands_in_the_docs(tmp_path, page, expected):
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", (REPO / page).read_text()))
    done = tool("demo", "bash", "-euc", script, env={**os.environ, "TMPDIR": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert [text for text in expected if text not in done.stdout] == []


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors(page):
    """The anchors that GitHub makes of the page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_in_the_docs_lead_somewhere():
    for page in [*REPO.glob("*.md"), *(REPO / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            assert not anchor or anchor in anchors(target), (page, name, anchor)


def test_the_readme_lists_every_page():
    table = (REPO / "README.md").read_text().partition("## Documentation")[2]
    pages = (REPO / "docs").glob("*.md")
    assert [page.name for page in pages if f"(docs/{page.name})" not in table] == []


@pytest.mark.slow
def test_a_short_soak():
    done = tool("soak", "--clients", 8, "--operations", 8000, "--kills", 3, "--hangs", 0)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "SIGKILLs: 3" in done.stdout
    assert "  switches: " in done.stdout


@pytest.mark.slow
def test_the_benchmark_runs():
    """Its figures are not judged here: a busy machine would fail them."""
    done = tool("bench", "--rounds", 1, "--starts", 1, "--writes", 100, "--idle", 1)
    assert "| SPI write on an open file | " in done.stdout, done.stderr
    assert "| exec to the first frame |" in done.stdout
    assert "| a chain of two | " in done.stdout
    assert "| time on the wire |" in done.stdout, done.stderr


def test_the_meter_in_the_guide_for_contributors(tmp_path):
    """Its four blocks, put where the guide says, in a copy of the package."""
    guide = (REPO / "CONTRIBUTING.md").read_text()
    section = guide.partition("## Adding a meter\n")[2].partition("\n## ")[0]
    module, row, maker, test = re.findall(r"(?s)```\w+\n(.*?)```", section)
    shutil.copytree(REPO / "gammafs", tmp_path / "gammafs")
    meters, table = tmp_path / "gammafs/lab/meters", "_KINDS = (\n"
    (meters / "acme.py").write_text(module)
    chooser = (meters / "__init__.py").read_text()
    (meters / "__init__.py").write_text(chooser.replace(table, maker + table + indent(row, "    ")))
    script = f"{test}\ntest_it_reads_a_luminance_and_names_a_bad_reply()"
    env = {**os.environ, "PYTHONPATH": str(REPO)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, check=True)
