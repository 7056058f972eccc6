"""Whose an Observation is, by R4's rules for references, identifiers and contained resources."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

from services.tables.fhir.resources import Entry, Resource, address_of, objects, server_of, text


@dataclass(frozen=True)
class Subject:
    """An identity: a `name` that is unique within its `scope`, a server or an identifier system."""

    scope: str
    name: str
    is_patient: bool = True
    resource: Resource | None = field(default=None, compare=False)


def sole_server(entries: Sequence[Entry]) -> str | None:
    """Return the server of every address in the file, if there is just one."""
    urls = {entry.url for entry in entries if entry.kind in ("Observation", "Patient")}
    urls |= {text(entry.resource, "subject", "reference") for entry in entries}
    servers = set(map(server_of, urls)) - {None}
    return servers.pop() if len(servers) == 1 else None


class Subjects:
    """The resources of a file that an Observation can refer to."""

    def __init__(self, entries: Sequence[Entry], home: str | None) -> None:
        self._home = f"{home}/" if home else ""
        self._kinds = {entry.url: entry.kind for entry in entries if entry.url and entry.kind}
        self._by_url: dict[str, Subject] = {}
        self._held: dict[Subject, Subject] = {}
        self._by_identifier: dict[tuple[str, str], set[Subject]] = {}
        self._unnamed: dict[tuple[object, str], int] = {}
        patients = [entry for entry in entries if entry.kind == "Patient"]
        urls = {(text(p.resource, "id"), p.url) for p in patients if p.url and not p.server}
        sharing = Counter(name for name, _ in urls)
        for place, entry in enumerate(patients):
            name, scope = text(entry.resource, "id"), self._scope(entry.server)
            if entry.server and entry.url and not name:
                name = self._at(entry.url, None).name
            elif not name or (sharing[name] > 1 and not entry.server):
                # Two Patients with different urn: addresses are two, whatever their ids.
                name, scope = entry.url or f"unnamed {place + 1}", ""
            subject = Subject(scope, name, resource=entry.resource)
            self._held.setdefault(subject, subject)
            if entry.url:
                self._by_url.setdefault(entry.url, subject)
            for key in _identifiers(entry.resource):
                self._by_identifier.setdefault(key, set()).add(subject)

    def of(self, observation: Entry, reference: object) -> Subject | None:
        """Return the identity that a Reference within the Observation stands for."""
        target, kind = text(reference, "reference"), text(reference, "type") or "Patient"
        if target is None:
            value = text(reference, "identifier", "value")
            system = text(reference, "identifier", "system") or ""
            subject = self._identified([(system, value)]) if value else None
        elif target.startswith("#"):
            subject = self._contained(observation, target[1:])
        else:
            subject = self._at(target, observation.server)
        if subject and kind.rpartition("/")[2] != "Patient":
            return Subject(subject.scope, subject.name, is_patient=False)
        return subject

    def _scope(self, server: str | None) -> str:
        return f"{server}/" if server else self._home

    def _at(self, target: str, server: str | None) -> Subject:
        if target in self._by_url:
            return self._by_url[target]
        kind, is_search, query = target.partition("?identifier=")
        if is_search and kind.endswith("Patient"):
            system, _, value = unquote(query).rpartition("|")
            return self._identified([(system, value)])
        if address := address_of(target):
            scope = self._scope(address.server or server)
            subject = Subject(scope, address.name, address.kind == "Patient")
            return self._held.get(subject, subject)
        return Subject(
            "", target, not is_search and self._kinds.get(target, "Patient") == "Patient"
        )

    def _identified(self, keys: list[tuple[str, str]], resource: Resource | None = None) -> Subject:
        """Return the one Patient who has one of these identifiers, or else the first of them."""
        holders = set().union(*(self._by_identifier.get(key, ()) for key in keys))
        if len(holders) == 1:
            return holders.pop()
        subject = Subject(f"{keys[0][0]}|", keys[0][1], resource=resource)
        if resource is not None and not holders:
            self._by_identifier |= {key: {subject} for key in keys}
        return subject

    def _contained(self, observation: Entry, name: str) -> Subject | None:
        inner = objects(observation.resource, "contained")
        resource = next((each for each in inner if each.get("id") == name), None)
        if resource is None:
            return None
        if resource.get("resourceType") != "Patient":
            return Subject("", name, is_patient=False)
        if keys := _identifiers(resource):
            return self._identified(keys, resource)
        number = self._unnamed.setdefault((observation, name), len(self._unnamed) + 1)
        return Subject("#", f"contained {number}", resource=resource)


def labels_of(subjects: Iterable[Subject]) -> dict[Subject, str]:
    """Return each patient's label: the id or identifier, with its scope if another has it too."""
    distinct = set(subjects)
    uses = Counter(subject.name for subject in distinct)
    return {s: s.name if uses[s.name] == 1 else s.scope + s.name for s in distinct}


def _identifiers(patient: Resource) -> list[tuple[str, str]]:
    pairs = (
        (text(each, "system") or "", text(each, "value")) for each in objects(patient, "identifier")
    )
    return sorted((system, value) for system, value in pairs if value)
