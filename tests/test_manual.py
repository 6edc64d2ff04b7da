"""The manual's cases, commands and Python run, and print what the manual shows.

manual.py describes the conventions of the pages.
"""

import os
import re
import shutil
from pathlib import Path

import pytest
from helpers import CASES, ROOT, cli, printed_by
from manual import BLOCK, FIGURES, PAGES, arguments, pictures, refreshed, same_output, save_case
from PIL import Image

from transportcli.model import limits
from transportcli.schemes.fluxes import SCHEMES
from transportcli.schemes.integrators import INTEGRATORS
from transportcli.schemes.limiters import LIMITERS

DOCS = ROOT / "docs"
MAX_PICTURE_BYTES = 3_000_000  # for all the pictures together
NO_PICTURES = ["--set", "output.formats=[csv,npz]"]


def run_commands(page, text):
    """Run an `sh` block. Only the reference pages draw all their pictures, which takes long."""
    for line in text.splitlines():
        words, status = arguments(line)
        if page.name == "labs.md" and words[0] == "run" and len(words) == 2:
            assert Path(words[1]).exists() and not status  # test_cases.py solves it
            continue
        words = [word for word in words if word != "--watch"]  # It would never end.
        draws = words[0] in ("run", "compare") and "output.formats" not in line
        cli(*words, *NO_PICTURES * (draws and page.parent.name != "reference"), status=status)


def check_output(text):
    """Run a `console` block, and compare what it prints with what it shows."""
    line, _, shown = text.partition("\n")
    words, status = arguments(line)
    printed = printed_by(*words, status=status)
    assert same_output(shown, printed), f"Run `make docs`, because this is now:\n{line}\n{printed}"


@pytest.mark.parametrize(
    "page", [path for path in PAGES if BLOCK.search(PAGES[path])], ids=lambda path: path.stem
)
def test_a_page_runs(page, here):
    shutil.copytree(CASES, "cases")
    for language, text in BLOCK.findall(PAGES[page]):
        if language == "toml":
            save_case(text, here)
        elif language == "python":
            exec(text, {})
        elif language == "console":
            check_output(text)
        else:
            run_commands(page, text)


SHOWN = "u  max 0.7071, min 1e-17\nstable, 200 steps\nrun time  0.03 s (numpy back end)\n"


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("0.03 s (numpy", "12.50 s (compiled", True),
        ("1e-17", "-3.5e-18", True),
        ("0.7071", "0.7072", True),
        ("0.7071", "0.7091", False),
        ("0.7071", "-0.7071", False),
        ("1e-17", "1e-07", False),
        ("200", "201", False),
        ("stable", "unstable", False),
        ("steps\n", "steps\nwarning\n", False),
    ],
)
def test_only_timings_and_round_off_may_differ_in_an_output(old, new, same):
    assert same_output(SHOWN, SHOWN.replace(old, new)) == same


def test_an_old_output_is_refreshed_and_a_current_one_is_kept():
    page = "Text\n```console\n$ transportcli check-cfl cases/d2-heat.toml\nobsolete\n```\nMore\n"
    new = refreshed(page)
    assert "obsolete" not in new and "stable" in new and new.endswith("```\nMore\n")
    respaced = new.replace("  ", " ")
    assert refreshed(respaced) == respaced != new


def test_the_tutorial_explains_each_label_and_file_of_a_run():
    tutorial = PAGES[DOCS / "tutorial.md"]
    runs = [text for _, text in BLOCK.findall(tutorial) if text.startswith("$ transportcli run")]
    labels = re.findall(r"^  (\S.*?)  ", "".join(runs), re.MULTILINE)
    files = re.findall(r"\w+\.(?:csv|npz|png|gif|json)", "".join(runs))
    assert "stability" in labels
    assert [name for name in labels + files if f"`{name}`" not in tutorial] == []


def test_the_gallery_shows_every_shipped_case():
    rows = re.findall(r"cases/(.*?)\.toml.*gallery/(.*?)\.png", PAGES[DOCS / "gallery.md"])
    assert sorted(rows) == sorted((path.stem, path.stem) for path in CASES.glob("*.toml"))


def test_the_pictures_are_small_and_can_be_redrawn():
    files = [path for path in FIGURES.rglob("*") if path.is_file()]
    assert set(files) == {FIGURES / f"{name}.png" for name in pictures()}
    assert sum(path.stat().st_size for path in files) < MAX_PICTURE_BYTES
    for path in files:
        with Image.open(path) as image:
            assert image.mode == "P", path


def without_code_blocks(text):
    return re.sub(r"```.*?```", "", text, flags=re.DOTALL)


def anchors(page):
    """The names that GitHub gives to the headings of a page."""
    headings = re.findall(r"^#+ (.*)", without_code_blocks(PAGES[page]), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_a_file_and_a_heading():
    broken = []
    for page, text in PAGES.items():
        for link in re.findall(r"\]\((?!http)([^) ]+)[^)]*\)", without_code_blocks(text)):
            name, _, anchor = link.partition("#")
            target = Path(os.path.normpath(page.parent / name)) if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {link}")
    assert broken == []


def test_the_reference_is_complete():
    schemes = PAGES[DOCS / "reference/schemes.md"]
    keys = PAGES[DOCS / "reference/limits.md"]
    assert [
        name for name in (*SCHEMES, *LIMITERS, *INTEGRATORS) if f"`{name}`" not in schemes
    ] == []
    variables = [one.variable for one in vars(limits).values() if isinstance(one, limits.Limit)]
    assert [name for name in variables if "_MAX_" in name and name not in keys] == []
