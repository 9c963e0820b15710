"""A provenance record as a PREMIS 3 event, with its two objects and its agent."""

import json
from typing import Any
from xml.etree import ElementTree as xml

from bigenhance._errors import printable
from bigenhance._outputs.record import Record

_ROOT = {
    "xmlns": "http://www.loc.gov/premis/v3",
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "version": "3.0",
}
_Tree = list[tuple[str, Any]]  # each value is text or another tree, in the schema's order


def premis(record: Record) -> bytes:
    agent = f"bigenhance {record['software']['bigenhance']}"
    root = xml.Element("premis", _ROOT)
    roles = {"source": record["input"], "outcome": record["output"]}
    for described in roles.values():
        is_file = described["format"] != "zarr" and "sequence" not in described["format"]
        element = xml.SubElement(
            root, "object", {"xsi:type": "file" if is_file else "representation"}
        )
        _add(element, [_identifier("object", "local", described["location"])])
        if is_file:
            fixity = [("messageDigestAlgorithm", "SHA-256"), ("messageDigest", described["sha256"])]
            named = [("formatDesignation", [("formatName", described["format"])])]
            _add(element, [("objectCharacteristics", [("fixity", fixity), ("format", named)])])

    details = {key: record[key] for key in ("pipeline", "pipeline_hash", "software")}
    details["sha256"] = {role: described["sha256"] for role, described in roles.items()}
    notes = [("eventOutcomeDetail", [("eventOutcomeDetailNote", n)]) for n in record["notices"]]
    event = [
        _identifier("event", "UUID", record["run_id"]),
        ("eventType", "modification"),
        ("eventDateTime", f"{record['started']}/{record['finished']}"),
        ("eventDetailInformation", [("eventDetail", record["history"])]),
        ("eventDetailInformation", [("eventDetail", json.dumps(details))]),
        ("eventOutcomeInformation", [("eventOutcome", "success"), *notes]),
        _identifier("linkingAgent", "local", agent, "executing program"),
        *(_identifier("linkingObject", "local", o["location"], role) for role, o in roles.items()),
    ]
    software = [
        ("agentName", "bigenhance"),
        ("agentType", "software"),
        ("agentVersion", record["software"]["bigenhance"]),
    ]
    _add(root, [("event", event), ("agent", [_identifier("agent", "local", agent), *software])])
    xml.indent(root)
    return xml.tostring(root, encoding="utf-8", xml_declaration=True)


def _identifier(of: str, kind: str, value: str, role: str | None = None) -> tuple[str, _Tree]:
    parts = [(f"{of}IdentifierType", kind), (f"{of}IdentifierValue", value)]
    return f"{of}Identifier", parts + ([(f"{of}Role", role)] if role else [])


def _add(parent: xml.Element, tree: _Tree) -> None:
    for name, content in tree:
        child = xml.SubElement(parent, name)
        if isinstance(content, list):
            _add(child, content)
        else:
            child.text = printable(content)  # XML cannot hold control characters
