"""Read an SBML file with libSBML, once it is known to be safe to hand over."""

import hashlib
import re
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from ..._errors import InputError
from ..text import decode

try:
    import libsbml as libsbml
except ImportError:
    raise InputError(
        'Reading SBML needs python-libsbml. Install the `sbml` extra: pip install ".[sbml]" in the clone.'
    ) from None

MOST_BYTES = 2**24
# libSBML recurses over nested elements and over the terms of one sum, and would overflow its stack.
MOST_DEPTH = 256
MOST_TERMS = 2048
_MATHML = "http://www.w3.org/1998/Math/MathML"
# libSBML's codes for faults in notes and annotations, which do not bear on the equations.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806), *range(99401, 99408)}
_OF_A_DIAGRAM = re.compile(r"Package (layout|render) Version|L3 package '(layout|render)\w*' cannot be used")


def read_document(path: Path) -> tuple[libsbml.SBMLDocument, str]:
    """With a digest of everything but its notes, annotations, comments and spacing."""
    # The text is UTF-8 by now, whatever it declares.
    text = re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", _read_text(path))
    digest = _Screen().run(text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not _is_harmless(error):
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())[:300]
            raise InputError(
                f"line {error.getLine()} is not valid SBML: {error.getShortMessage().rstrip('.')}. {detail}"
            )
    if document.getModel() is None:
        raise InputError("it holds no <model>. Check that it is the right file.")
    return document, digest


def unsupported(what: str, fix: str = "Remove it, or write the model in Python.") -> InputError:
    return InputError(f"{what}, which sweep does not support. {fix}")


def _is_harmless(error: libsbml.SBMLError) -> bool:
    """Tools write faulty diagrams, which are in many curated files."""
    return (
        error.getErrorId() in _HARMLESS
        or error.getPackage() in ("layout", "render")
        or bool(_OF_A_DIAGRAM.search(error.getMessage()))
    )


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"it is over the limit of {MOST_BYTES:,} bytes. Check that it is the right file.")
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError("it is an archive, not SBML. Unpack it, and give the model's .xml file.")
    text, guessed = decode(data, path)
    if not text.strip():
        raise InputError("it is empty. Download it again.")
    # SBML must be UTF-8, but a file that is not may say what it is.
    declared = re.match(r"""\s*<\?xml\s[^>]*encoding\s*=\s*["']((?!utf)[\w.-]+)""", text, re.I)
    return decode(data, path, declared[1])[0] if guessed and declared else text


class _Screen:
    """One pass over the XML that builds nothing, expands no entity and fetches nothing."""

    def __init__(self) -> None:
        self._parser = expat.ParserCreate(namespace_separator=" ")
        # For each open element: its children so far, and the depth of libSBML's tree at it.
        self._open: list[list[int]] = []
        self._in_remark, self._digest = 0, hashlib.sha256()

    def run(self, text: str) -> str:
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = lambda text: self._record("".join(text.split()))
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(
                f"it is not SBML, or is damaged: the XML has the fault '{error}'. Download it again."
            ) from None
        return self._digest.hexdigest()[:12]

    def _record(self, text: str) -> None:
        if not self._in_remark:
            self._digest.update(text.encode())

    def _end(self, name: str) -> None:
        self._open.pop()
        self._record(">")
        self._in_remark = max(self._in_remark - 1, 0)

    def _doctype(self, name: str, *_: object) -> NoReturn:
        if name != "sbml":
            raise _not_sbml(name)
        raise InputError("it has a <!DOCTYPE>, which can define entities and is no part of SBML. Remove it.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        terms, tag = 0, name.rpartition(" ")[2]
        self._in_remark += bool(self._in_remark or tag in ("notes", "annotation"))
        self._record(f"<{tag}{sorted(attributes.items())}")
        if self._open:
            parent = self._open[-1]
            parent[0] += name.startswith(_MATHML)
            terms = sum(parent)
        else:
            _require_core_sbml(tag, attributes)
        self._open.append([0, terms])
        line = self._parser.CurrentLineNumber
        if len(self._open) > MOST_DEPTH:
            raise InputError(f"line {line} is nested over the limit of {MOST_DEPTH} deep. Flatten it.")
        if terms > MOST_TERMS:
            raise InputError(
                f"the formula at line {line} is over the limit of {MOST_TERMS:,} terms. Split it."
            )


def _not_sbml(root: str) -> InputError:
    return InputError(
        f"it is not SBML: it starts with <{root[:40]}>, not <sbml>. Give the model's SBML file."
    )


def _require_core_sbml(root: str, attributes: dict[str, str]) -> None:
    if root != "sbml":
        raise _not_sbml(root)
    if attributes.get("level", "").strip() == "1":
        raise unsupported("it is SBML Level 1", "Convert it to Level 2 or 3.")
    for key, value in attributes.items():
        if key.endswith(" required") and value.strip() in ("true", "1"):
            namespace = key.rpartition(" ")[0]
            package = found[1] if (found := re.search(r"/(\w+)/version\d+$", namespace)) else namespace
            raise unsupported(f"it requires the SBML package {package!r}", "Export it as core SBML.")
