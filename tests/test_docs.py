"""The manual's rigs load, its commands parse, its links lead somewhere, and its guide runs."""

import argparse
import importlib
import re
import shlex
import tomllib
from pathlib import Path

import pytest

from reflexd.cli import main
from reflexd.config.reference import reference
from reflexd.config.rig import parse_rig
from tests.support.live import daemon, write_rig
from tests.support.processes import reflexd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}[ \w]*\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(block):
    """The arguments of each reflexd command, without what the shell takes for itself."""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        starts = [i for i, word in enumerate(words[:2]) if Path(word).name in ("reflexd", "run")]
        if starts and words[starts[0]] != "run" and words[1:2] not in (["test"], ["lint"]):
            ends = [i for i, word in enumerate(words) if word in ("|", ">", "&", "&&")]
            yield words[starts[0] + 1 : min(ends, default=None)]


@each_page
def test_commands_parse(page):
    for block in blocks(page, "sh"):
        for name, *arguments in commands(block):
            parser = argparse.ArgumentParser(f"reflexd {name}")
            importlib.import_module(f"reflexd.cli.{name}").add_arguments(parser)
            assert parser.parse_known_args(arguments)[1] == [], (name, arguments)


@each_page
def test_rigs_and_protocols_load(page, tmp_path, capsys):
    for block in blocks(page, "toml"):
        tables = tomllib.loads(block)
        if "version" in tables and "blocks" in tables:
            (tmp_path / "protocol.toml").write_text(block, "utf-8")
            assert main(["check", str(tmp_path / "protocol.toml")]) == 0, capsys.readouterr().err
        elif "version" in tables:
            assert parse_rig(tables, tmp_path / "rig.toml").sources


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    assert [
        p.name for p in PAGES[1:] if f"(docs/{p.name})" not in PAGES[0].read_text("utf-8")
    ] == []


def test_the_rig_reference_is_current_and_explains_every_key():
    text = reference()
    assert (ROOT / "docs" / "rig.md").read_text("utf-8") == f"{text}\n", "generate it again"
    assert re.findall(r"^\| `(.*?)` .*\|  \|$", text, re.M) == []


def test_the_guide_to_running_a_rig_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second, *_ = blocks(ROOT / "docs" / "running.md", "sh")
    *preparations, (_, rig, *flags) = commands(first)
    for arguments in preparations:
        reflexd(*arguments)
    # Only the endpoints differ from the guide, so that tests can run side by side.
    rig = write_rig(tmp_path, Path(rig).read_text("utf-8"), rig)
    with daemon(rig, *flags) as live:
        live.wait_for("ready")
        said = {
            c: reflexd(c, rig).stdout for (c,) in commands(second) if c not in ("listen", "monitor")
        }
        assert live.heard.wait("detection.perturbed")
    assert "sway" in said["status"] and said["disarm"].startswith("disarmed")
    (recording,) = Path("recordings").iterdir()
    assert re.search(
        "perturbed: [1-9]", reflexd("replay", rig, recording, "--out", "results").stdout
    )
    assert {"triggers.tsv", "detections.tsv", "health.tsv"} < {
        p.name for p in Path("results").iterdir()
    }
