"""The resources of a file: their addresses, their current versions, and the pages they came in."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from shared_core.base.errors import DataError
from shared_core.data.text import folded

Resource = dict[str, Any]
# R4's pattern for a RESTful address.
_RESTFUL = re.compile(r"(?:(.*)/)?([A-Z][A-Za-z]+)/([^/]+)(?:/_history/[^/]+)?")


class Address(NamedTuple):
    """Where a resource lives. A relative address has no `server`."""

    server: str | None
    kind: str
    name: str


@dataclass(frozen=True, eq=False)
class Entry:
    """A resource with its `fullUrl`, or a deletion: that has no resource, and names a `version`."""

    resource: Resource
    url: str | None = None
    in_history: bool = False
    deletes: str | None = None
    version: str | None = None

    @property
    def kind(self) -> str | None:
        return self.resource.get("resourceType")

    @property
    def server(self) -> str | None:
        return server_of(self.url)


def is_fhir(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("resourceType"), str)


def server_of(url: str | None) -> str | None:
    return address.server if (address := address_of(url)) else None


def address_of(url: str | None) -> Address | None:
    found = _RESTFUL.fullmatch(url[:2000]) if url else None
    return Address(*found.groups()) if found else None


def entries_of(documents: Sequence[Any]) -> Iterator[Entry]:
    """Yield every resource and deletion, from Bundles within Bundles too, and those Bundles."""
    for place, document in enumerate(documents):
        if not is_fhir(document):
            message = f"Record {place + 1} has no resourceType, unlike the first. Remove it."
            raise DataError("invalid_fhir", message)
        yield from _within(Entry(document))


def _within(outer: Entry) -> Iterator[Entry]:
    yield outer
    in_history = outer.resource.get("type") == "history"
    for entry in objects(outer.resource, "entry") if outer.kind == "Bundle" else []:
        url, resource = text(entry, "fullUrl"), entry.get("resource")
        if text(entry, "request", "method") == "DELETE":
            version = re.sub(r'^W/|"', "", text(entry, "response", "etag") or "")
            yield Entry({}, url, in_history, text(entry, "request", "url") or url, version)
        elif isinstance(resource, dict) and is_fhir(resource):
            yield from _within(Entry(resource, url, in_history))
        elif resource is not None:
            yield Entry({"resourceType": ""})


def current_observations(
    entries: Sequence[Entry], home: str | None, left_out: Counter[str]
) -> list[Entry]:
    """Keep one of the copies that overlapping pages leave, and the last of several versions.

    An id is unique on its server alone. One without a server is on `home`.
    """
    by_id: dict[object, list[Entry]] = {}
    for place, entry in enumerate(entries):
        if entry.kind == "" or (entry.kind != "Observation" and _is_misspelt(entry.kind)):
            left_out["entries without a valid resourceType"] += 1
        if entry.kind == "Observation":
            name = text(entry.resource, "id")
            by_id.setdefault(
                (entry.server or entry.url or home, name) if name else place, []
            ).append(entry)
        elif (gone := address_of(entry.deletes)) and gone.kind == "Observation":
            by_id.setdefault((gone.server or entry.server or home, gone.name), []).append(entry)
    kept = []
    for events in by_id.values():
        copies = [entry for entry in events if not entry.deletes]
        if len(events) == 1 or not copies:
            kept += copies
            continue
        distinct = list({json.dumps(c.resource, sort_keys=True): c for c in copies}.values())
        if len(set(map(_version, distinct))) == len(distinct):
            distinct = [max(distinct, key=_version)]
        elif all(copy.in_history for copy in copies):
            distinct = copies[:1]
        if any(_is_deleted(distinct[0], events, each) for each in events if each.deletes):
            left_out["deleted"] += 1
            left_out["repeated or superseded"] += len(copies) - 1
        else:
            kept += distinct
            left_out["repeated or superseded"] += len(copies) - len(distinct)
    return kept


def _is_misspelt(kind: str | None) -> bool:
    return kind is not None and folded(kind).rstrip(".s") == "observation"


def _is_deleted(latest: Entry, events: list[Entry], deletion: Entry) -> bool:
    """A resource can be made again after its deletion. A history lists the newest event first."""
    versions = deletion.version or "", text(latest.resource, "meta", "versionId") or ""
    if all(version.isdecimal() for version in versions):
        return (len(versions[0]), versions[0]) >= (len(versions[1]), versions[1])
    return not (deletion.in_history and events[0].in_history and not events[0].deletes)


def _version(entry: Entry) -> tuple[int, str, str]:
    version = text(entry.resource, "meta", "versionId") or ""
    counted = version if version.isdigit() else ""
    return len(counted), counted, text(entry.resource, "meta", "lastUpdated") or ""


def lacks_pages(documents: Sequence[Any], entries: Sequence[Entry]) -> bool:
    """Whether a Bundle links to a next page that the file does not seem to hold."""
    bundles = [entry.resource for entry in entries if entry.kind == "Bundle"]
    own = {_link(bundle, "self") for bundle in bundles} - {None, ""}
    held = sum(len(objects(bundle, "entry")) for bundle in bundles)
    # Servers spell a page's own link in other ways too, so the next line may be the next page.
    followed = {
        id(page)
        for page, after in pairwise(documents)
        if page.get("type") == after.get("type") and _kinds(page) & _kinds(after)
    }
    for bundle in bundles:
        if (following := _link(bundle, "next")) is not None:
            total = bundle.get("total")
            is_short = isinstance(total, int) and total > held
            if is_short or (following not in own and id(bundle) not in followed):
                return True
    return False


def _link(bundle: Resource, relation: str) -> str | None:
    links = [link for link in objects(bundle, "link") if link.get("relation") == relation]
    return (text(links[0], "url") or "") if links else None


def _kinds(bundle: Resource) -> set[str | None]:
    """Return the types that a search found, without those that it merely included."""
    found = [e for e in objects(bundle, "entry") if text(e, "search", "mode") != "include"]
    return {text(entry, "resource", "resourceType") for entry in found}


def text(value: Any, *path: str) -> str | None:
    """Return the string at the path, or None if the path is absent or leads to anything else."""
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, str) and value else None


def objects(value: Any, key: str) -> list[Resource]:
    items = value.get(key) if isinstance(value, dict) else None
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
