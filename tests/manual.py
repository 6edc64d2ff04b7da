"""Run the examples of the manual, to refresh their outputs and pictures.

    python tests/manual.py outputs              # part of `make docs`
    python tests/manual.py figures [PATTERN...]  # `make doc-figures ONLY="heat gallery/*"`

The pages follow these conventions, which test_manual.py checks:

- A `toml` block is a file, named by the comment on its first line.
- An `sh` block holds commands. One that must fail has the comment `# exits with 1`.
- A `console` block holds one command after `$ `, and then all that it prints. It may use the files
  of earlier `toml` and `console` blocks, and the shipped cases in `cases/`.
- A picture has the file that it copies as its title: ![text](figures/a.png "results/b/compare.png")
  is drawn by the last `compare` of b.toml above it. Pictures of the gallery need no title.
"""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "cases"
FIGURES = ROOT / "docs" / "figures"
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", CASES / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCK = re.compile(r"```(toml|sh|console|python)\n(.*?)```", re.DOTALL)

_PICTURE = re.compile(r'figures/([\w-]+)\.png "(results/([\w-]+)/([\w-]+)\.png)"')
_COMMAND = re.compile(r"^(?:\$ )?(transportcli .*)", re.MULTILINE)
_DRAWN_BY = {
    **dict.fromkeys(["solution", "overview", "history"], "run"),
    **dict.fromkeys(["waves", "spectrum", "limiter", "matrix"], "analyze"),
}
_WIDTH, _GALLERY_WIDTH = 1000, 600  # pixels
_COLOURS = 192

_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_TIMING = re.compile(r"[\d.]+ s \((?:numpy|compiled) back end\)")
_RELATIVE_TOLERANCE = 1e-3
_ROUND_OFF = 1e-9


def arguments(line):
    """The arguments of a command in the manual, and the exit status that it must have."""
    program, *words = shlex.split(line.removeprefix("$ "), comments=True)
    assert program == "transportcli", line
    return words, int("exits with 1" in line)


def save_case(text, folder):
    (folder / text.split()[1]).write_text(text, encoding="utf-8")


def same_output(shown, printed):
    """Compare two outputs, apart from timings, the back end, spacing and round-off."""

    def pieces(text):
        return _NUMBER.split(_TIMING.sub("TIMING", " ".join(text.split())))

    a, b = pieces(shown), pieces(printed)
    return a[::2] == b[::2] and all(
        math.isclose(float(x), float(y), rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ROUND_OFF)
        for x, y in zip(a[1::2], b[1::2], strict=True)
    )


@contextmanager
def _workspace(text):
    """A temporary folder with the shipped cases and the cases of a page."""
    with tempfile.TemporaryDirectory() as name:
        shutil.copytree(CASES, Path(name, "cases"))
        for language, block in BLOCK.findall(text):
            if language == "toml":
                save_case(block, Path(name))
        yield Path(name)


def _run(line, folder, *extra):
    """Run a command in a new process, as a reader does, and return all that it prints."""
    words, status = arguments(line)
    result = subprocess.run(
        [sys.executable, "-m", "transportcli", *words, *extra],
        cwd=folder,
        env=os.environ | {"COLUMNS": "80", "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if result.returncode != status:
        sys.exit(f"{line}\nexited with {result.returncode}, not {status}:\n{result.stdout}")
    return "".join(f"{row.rstrip()}\n" for row in result.stdout.rstrip().splitlines())


def refreshed(text):
    """The text of a page, with each output that is out of date replaced."""
    with _workspace(text) as folder:

        def replace(block):
            line, _, shown = block[2].partition("\n")
            if block[1] != "console" or same_output(shown, printed := _run(line, folder)):
                return block[0]
            return f"```console\n{line}\n{printed}```"

        return BLOCK.sub(replace, text)


def refresh_outputs():
    for page, text in PAGES.items():
        if "```console" in text and (new := refreshed(text)) != text:
            page.write_text(new, encoding="utf-8", newline="\n")
            print(f"Updated {page.relative_to(ROOT)}. Check the text around its outputs.")


@dataclass(frozen=True)
class Picture:
    """How to draw one picture of the manual."""

    page: str  # the text above the picture, which holds its case
    command: str
    files: tuple[str, ...]  # the first of these that the command writes is used
    width: int = _WIDTH


def pictures():
    """Every picture of the manual, by its path in docs/figures without the suffix."""
    found = {}
    for case in sorted(CASES.glob("*.toml")):
        files = tuple(f"results/{case.stem}/{name}.png" for name in ("overview", "solution"))
        command = f"transportcli run cases/{case.name}"
        found[f"gallery/{case.stem}"] = Picture("", command, files, _GALLERY_WIDTH)
    for text in PAGES.values():
        for match in _PICTURE.finditer(text):
            name, file, case, kind = match.groups()
            above = text[: match.start()]
            pattern = rf"transportcli {_DRAWN_BY.get(kind, kind)} (cases/)?{case}\.toml"
            commands = [line for line in _COMMAND.findall(above) if re.match(pattern, line)]
            assert commands, f"No command above {name}.png writes {file}."
            found[name] = Picture(above, commands[-1], (file,))
    return found


def _save_small(source, target, width):
    """Save a picture with a palette, at most `width` pixels wide."""
    from PIL import Image

    with Image.open(source) as original:
        image = original.convert("RGB")
    image.thumbnail((width, image.height), Image.Resampling.LANCZOS)
    # Maximum coverage keeps the colours of thin lines, which have few pixels.
    palette = image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    target.parent.mkdir(parents=True, exist_ok=True)
    palette.save(target, optimize=True)


def redraw_figures(patterns):
    known = pictures()
    if unknown := [p for p in patterns if not any(fnmatch(name, p) for name in known)]:
        sys.exit(f"No picture matches {', '.join(unknown)}. The names are: {', '.join(known)}")
    for name, picture in known.items():
        if any(fnmatch(name, pattern) for pattern in patterns or ["*"]):
            with _workspace(picture.page) as folder:
                _run(picture.command, folder, "--set", "output.formats=[png]")
                source = next(folder / file for file in picture.files if (folder / file).exists())
                _save_small(source, FIGURES / f"{name}.png", picture.width)
            print(f"Drew docs/figures/{name}.png", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["outputs"]:
            refresh_outputs()
        case ["figures", *names]:
            redraw_figures(names)
        case _:
            sys.exit(__doc__)
