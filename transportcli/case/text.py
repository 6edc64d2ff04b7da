"""Text files as people save them, and TOML as people mistype it."""

from __future__ import annotations

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from transportcli.case.errors import CaseError, Invalid, Mistake
from transportcli.case.limits import Limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_SYNTAX_MISTAKES = 10
_STRING = r'"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\''


def read_text(path: Path, limit: Limit) -> str:
    """The file's text with plain line ends, from UTF-8, UTF-16 or Windows-1252."""
    data, most = b"", limit.value * 1e6
    try:
        with path.open("rb") as file:
            while len(data) <= most and (block := file.read(1 << 22)):
                data += block
    except FileNotFoundError:
        near = [
            other.name
            for other in path.parent.glob("*")
            if path.name in (other.stem, other.name.lower())
        ]
        cure = f'did you mean "{near[0]}"?' if near else "check its name and folder"
        raise Invalid(f"there is no such file; {cure}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Invalid(f"cannot be read ({cause}); name a readable file") from None
    if len(data) > most:
        raise limit.refusal("the file")
    return re.sub(r"\r+\n?", "\n", _decode(data)).rstrip("\x1a")


def _decode(data: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:100]:
        encodings = ["utf-16-le" if data[1:100:2].count(0) > data[:100:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not re.search("[\0-\x08]", text) and not data.startswith(b"PK\x03"):
            return text.lstrip("\ufeff")
    raise Invalid("this is not a text file; save it as plain text (UTF-8)")


def parse_toml(text: str, file: str) -> dict[str, Any]:
    # Outside strings, what a PDF pastes for a space or a minus can only mean one thing.
    text = re.sub(
        f"({_STRING})|([\u00a0\u202f\u2009])|[−–]",
        lambda match: match[1] or (" " if match[2] else "-"),
        text,
    )
    # TOML wants quotes around a Greek or accented key; people do not expect to need them.
    text = re.sub(
        f"({_STRING}|#.*)|(?<![^\\s{{,.])(\\w+)(?=[ \\t]*=)",
        lambda match: match[0] if match[1] or match[2].isascii() else f'"{match[2]}"',
        unicodedata.normalize("NFC", text),
    )
    lines = text.split("\n")
    mistakes: list[Mistake] = []
    while len(mistakes) < _MOST_SYNTAX_MISTAKES:
        try:
            document = tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"line (\d+)", str(error))
            number = int(place[1]) if place else len(text.rstrip().split("\n"))
            mistake, certain = _diagnose(lines[number - 1], number, str(error))
            if certain or not mistakes:
                mistakes.append(mistake)
            if not certain:
                break
            lines[number - 1] = ""
        except (RecursionError, ValueError):
            mistakes.append(Mistake("", "a list is nested too deeply or a number is too long"))
            break
        else:
            if mistakes:
                break
            return document
    raise CaseError(file, mistakes)


def _diagnose(line: str, number: int, complaint: str) -> tuple[Mistake, bool]:
    """The mistake on a line that TOML refuses, and whether it ends with that line."""
    key, equals, value = (part.strip() for part in line[:500].partition("="))
    bare = re.sub(_STRING, '""', value).partition("#")[0].strip()
    cure = None
    if re.search("[“”„‘’«»]", key + bare):
        cure = 'curly quotes; retype them as straight ones: "like this"'
    elif key.startswith(("%", "//")):
        key, cure = "", "a comment starts with # in a case file"
    elif "twice" in complaint or "overwrite" in complaint:
        return Mistake(key, "is given twice; keep one", number), bool(equals)
    elif not equals:
        key = ""
    elif re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", bare) or re.search(r"= *-?\d+,\d", bare):
        cure = "a decimal comma; write a point: " + re.sub(r"(\d),(\d)", r"\1.\2", bare)
    elif bare.endswith(";"):
        cure = "remove the semicolon at the end of the line"
    elif re.search(r"(?<![\w)])\.\d|\d\.(?![\d*/^])", bare) and not re.search(r"[*/^(]", bare):
        mended = re.sub(r"(?<=\d)\.(?!\d)", ".0", re.sub(r"(?<!\d)\.(?=\d)", "0.", bare))
        cure = f"a number needs a digit on each side of its point: {mended}"
    elif bare.lower() in ("true", "false") and not bare.islower():
        cure = f"write {bare.lower()}, in lower case"
    elif "\\" in value and ("scape" in complaint or "hex" in complaint):
        cure = "a backslash in quotes; write / in a path"
    elif not bare:
        cure = "the value is missing; write one after the ="
    elif not key.isascii() and key[0] not in "\"'":
        cure = f'put a name like this in quotes: "{key}"'
    elif '"' not in bare and "'" not in bare and bare[0] not in "[{":
        if "statement" in complaint or "value" in complaint:
            cure = f'a formula or a name needs quotes: {key} = "{bare[:60]}"'
    elif bare[0] + bare[-1] in ("[]", "{}") and re.search(r"[*/^(]|\bpi\b|= *[a-z]", bare):
        cure = 'a formula or a name needs quotes, inside brackets too: [0, "2*pi"]'
    if cure:
        return Mistake(key[:60], cure, number), True
    cause = complaint.partition(" (at ")[0].lower()
    cure = "write key = value, and close each quote and bracket here and on the line before"
    return Mistake(key[:60], f"not valid TOML ({cause}); {cure}", number), False
