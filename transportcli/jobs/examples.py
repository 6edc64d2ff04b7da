"""The example cases that are installed with the package."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path

from transportcli.casefile.load import SHIPPED
from transportcli.casefile.read.context import match_name
from transportcli.formula.tokens import suggestion
from transportcli.model.errors import CaseError, Issue

TEMPLATE = Path(__file__).parent.parent / "casefile" / "template.toml"
# A table of checks: the comments above its header, the header, and the lines up to the next one.
_CHECKS = re.compile(r"^(#.*\n)*\[+expect.*\n((?!\[).*\n)*", re.MULTILINE)
_CHECKS_NOTE = """\
# The checks below give the correct results of the original example. They are turned off,
# so that you can change the case. To turn them on, remove the first # of each line.

"""


def titles() -> dict[str, str]:
    """The title of each example, by name."""
    files = sorted(SHIPPED.glob("*.toml"), key=lambda file: file.stem)
    return {file.stem: tomllib.loads(file.read_text(encoding="utf-8"))["title"] for file in files}


def _example_file(name: str) -> Path:
    known = titles()
    stem = match_name(name.removesuffix(".toml"), known)
    if stem is None:
        hint = f"no shipped case has this name; {suggestion(name, known)}"
        raise CaseError("new", [Issue(name, hint)])
    return SHIPPED / f"{stem}.toml"


def _without_checks(text: str) -> str:
    """Turn [expect] and [[expect_if]] into comments, so that a changed copy does not fail them."""
    disabled = _CHECKS.sub(lambda table: re.sub(r"(?m)^(?=.)", "# ", table[0]), text)
    first = _CHECKS.search(text)
    return text[: first.start()] + _CHECKS_NOTE + disabled[first.start() :] if first else text


def copy_case(name: str | None, target: Path) -> list[Path]:
    """Copy an example and its tables to a folder or a .toml file, without overwriting anything.

    With no name, copy the template.
    """
    source = TEMPLATE if name is None else _example_file(name)
    if target.suffix != ".toml":
        target /= "case.toml" if name is None else source.name
    files = {target: _without_checks(source.read_text(encoding="utf-8")).encode()}
    for entry in tomllib.loads(files[target].decode()).get("tables", {}).values():
        table = entry if isinstance(entry, str) else entry["file"]
        files[target.parent / table] = (SHIPPED / table).read_bytes()
    try:
        for path, data in files.items():
            if path.exists() and (path == target or path.read_bytes() != data):
                hint = "this file exists; move it, or choose another name with --out"
                raise CaseError(str(path), [Issue("", hint)])
        target.parent.mkdir(parents=True, exist_ok=True)
        for path, data in files.items():
            path.write_bytes(data)
    except OSError as error:
        hint = f"cannot be written ({error.strerror}); choose another place"
        raise CaseError(str(target), [Issue("--out", hint)]) from None
    return list(files)
