"""Runs every code block of the README and the manual."""

import re
import shlex
import socket
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest
import torch

from tests.support import ROOT, public_names
from torchbiq.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOT_RUN = ("console", "{")  # a contributor's own commands, and directives for the site


def run_line(line):
    """Run a line's torchbiq command. Installing and pytest itself are what .ci/run does, from the README's text."""
    *setup, command = (shlex.split(part) for part in line.split("&&"))
    assert all(words[0] in ("python3", ".venv/bin/pip") for words in setup)
    if command[0] != ".venv/bin/pytest":
        assert command[0].endswith("torchbiq")
        assert main(command[1:]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with socket.socket() as probe:  # for the page on scale-out: one rank, on loopback
        probe.bind(("127.0.0.1", 0))
        rank = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    rank["GLOO_SOCKET_IFNAME"] = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    for name, setting in rank.items():
        monkeypatch.setenv(name, setting)
    namespace = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for language, code in re.findall(r"^```([^\n]*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
            if language == "python":
                exec(compile(code, page.name, "exec"), namespace)
            elif language == "sh":
                for line in code.splitlines():
                    run_line(line)
            elif not language.startswith(NOT_RUN):  # the output of the block before
                assert code in capsys.readouterr().out
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_in_the_manual():
    code = " ".join(re.findall(r"`+([^`]+)`+", " ".join(page.read_text(encoding="utf-8") for page in PAGES)))
    names = {path.rpartition(".")[2] for path in public_names()}
    assert names - set(re.findall(r"\w+", code)) == set()


@pytest.mark.slow
def test_the_site_has_formulas_and_every_public_name(tmp_path):
    inventory = pytest.importorskip("sphinx.util.inventory")
    subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", "docs", tmp_path], cwd=ROOT, check=True)
    listed = inventory.InventoryFile.loads((tmp_path / "objects.inv").read_bytes(), uri="").data
    described = {name for entries in listed.values() for name in entries}
    assert set(public_names()) - described == set()
    recipes = (ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    bases = set(re.findall(r"[Ss]ubclass(?:es| of)? `(\w+)`", recipes)) | {"BiquadraticKernel"}
    assert len(bases) > 5
    assert bases - {name.rpartition(".")[2] for name in described} == set()

    assert "<math" in (tmp_path / "concepts.html").read_text(encoding="utf-8")
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]+(src|href)="(https?:)?//', page.read_text(encoding="utf-8")), page
