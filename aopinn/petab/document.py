"""An SBML file as libsbml reads it, once all that is not supported has been refused."""

import re
from pathlib import Path
from typing import Any

from aopinn.errors import InputError
from aopinn.model.text import decode_unicode, printable, read_bytes
from aopinn.petab.libraries import libsbml

MAX_BYTES = 20_000_000
# libsbml descends by recursion, and would crash on a file that is nested much deeper.
_MOST_DEPTH = 600
_TAG = re.compile(r"<(/?)[A-Za-z_][^<>]*?(/?)>")
# These packages only say how to draw or to group things.
_HARMLESS = ("core", "layout", "render", "groups", "l3v2extendedmath")


def read_sbml(path: Path) -> tuple[Any, bytes]:
    """The document, which owns the model, and the content of the file."""
    content = read_bytes(path, limit=MAX_BYTES, what="SBML file")
    text = decode_unicode(content) or content.decode("latin-1")
    if re.search(r"<!\s*(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise InputError(f"{path}: a DOCTYPE and its entities are not read. Remove it.")
    depth = 0
    for closes, empty in _TAG.findall(text):
        if (depth := depth + (-1 if closes else not empty)) > _MOST_DEPTH:
            raise InputError(f"{path}: it is nested more than {_MOST_DEPTH} deep. Simplify it.")
    body = re.sub(r"^\s*<\?xml[^>]*>", "", text.replace("\0", " "))
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    errors = (document.getError(k) for k in range(document.getNumErrors()))
    if error := next((e for e in errors if e.getSeverity() >= libsbml.LIBSBML_SEV_ERROR), None):
        raise InputError(
            f"{path}, line {error.getLine()}: this is not valid SBML "
            f"({printable(error.getShortMessage())}). Export it again."
        )
    if document.getModel() is None:
        raise InputError(f"{path} holds no SBML model. Check that it is the right file.")
    if fault := next(iter(_unsupported(document)), None):
        raise InputError(f"{path}: {fault} is not supported. Write the model without it.")
    return document, content


def _unsupported(document: Any) -> list[str]:
    model = document.getModel()
    elements = document.getListOfAllElementsFromPlugins(), model.getListOfAllElements()
    # A port only offers a part of the model to others.
    plugins = [
        element.getPackageName()
        for found in elements
        for element in found
        if element.getElementName() not in ("port", "listOfPorts")
    ]
    return [
        *["SBML level 1"] * (document.getLevel() < 2),
        *(f"the SBML package {name}" for name in plugins if name not in _HARMLESS),
        *("an algebraic rule" for rule in model.getListOfRules() if rule.isAlgebraic()),
        *(f"the fast reaction {r.getId()}" for r in model.getListOfReactions() if r.getFast()),
        *(
            f"the reaction {reaction.getId()}, which has no kinetic law,"
            for reaction in model.getListOfReactions()
            if not reaction.isSetKineticLaw()
        ),
    ]
