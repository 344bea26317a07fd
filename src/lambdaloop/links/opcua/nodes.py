"""From tags to a server's nodes, and what the server says about them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from lambdaloop.config.tags import Tag
from lambdaloop.links.opcua.codec import BAD, DTYPES, NULL, Values
from lambdaloop.links.opcua.internals import Malformed
from lambdaloop.links.opcua.session import NAMESPACES, Reading, Session, status_name

_ANY_NUMBER = {
    ua.ObjectIds.BaseDataType: ua.ObjectIds.Double,
    ua.ObjectIds.Number: ua.ObjectIds.Double,
    ua.ObjectIds.Integer: ua.ObjectIds.Int32,
    ua.ObjectIds.UInteger: ua.ObjectIds.UInt32,
    ua.ObjectIds.Enumeration: ua.ObjectIds.Int32,
}
"""What is sent to a node that declares only a family of types, and has no value to go by."""
_ARRAY = 0x80
_MISSING = {"BadNodeIdUnknown", "BadNodeIdInvalid"}
_READ, _WRITE = 1, 2


@dataclass(frozen=True, slots=True)
class Facts:
    status: str
    """Of the value: Good, BadNodeIdUnknown, ..."""
    type: int
    """The built-in type, as the first byte of a Variant. NULL where it is not known."""
    readable: bool
    writable: bool
    value: Any

    @property
    def exists(self) -> bool:
        return self.status not in _MISSING

    @property
    def is_variable(self) -> bool:
        return self.exists and self.status != "BadAttributeIdInvalid"

    @property
    def type_name(self) -> str:
        names: dict[int, str] = {
            kind.value: kind.name for kind in ua.VariantType if kind.value != NULL
        }
        return names.get(self.type & 0x3F, "unknown") + (" array" if self.type & _ARRAY else "")


def node_id(tag: Tag, namespaces: Sequence[str]) -> ua.NodeId | None:
    """None if the server has no such namespace."""
    index = tag.namespace
    if isinstance(index, str):
        index = namespaces.index(index) if index in namespaces else None
    if index is None or index >= len(namespaces):
        return None
    identifier: Any = tag.identifier
    return ua.NodeId(identifier, ua.Int16(index))


def namespaces_in(values: Values) -> list[str] | None:
    """From a reading whose last node is NAMESPACES."""
    uris = values.others.get(len(values.numbers) - 1)
    return uris if isinstance(uris, list) else None


async def read_namespaces(session: Session) -> list[str]:
    if uris := namespaces_in(await session.read(Reading([NAMESPACES]))):
        return uris
    raise Malformed("The server does not list its namespaces.")


async def read_facts(session: Session, nodes: Sequence[ua.NodeId]) -> list[Facts]:
    ids = ua.AttributeIds
    values, declared, ranks, access, own_access = [
        await session.read(Reading(nodes, attribute))
        for attribute in (
            ids.Value,
            ids.DataType,
            ids.ValueRank,
            ids.AccessLevel,
            ids.UserAccessLevel,
        )
    ]
    bases = {kind: await _base_type(session, kind) for kind in set(declared.others.values())}
    names = {code: status_name(code) for code in set(values.statuses.tolist())}
    facts = []
    for i, status in enumerate(values.statuses.tolist()):
        kind, held = bases.get(declared.others.get(i), NULL), int(values.types[i])
        if kind == NULL or kind in _ANY_NUMBER:
            kind = held or _ANY_NUMBER.get(kind, NULL)
        if held & _ARRAY or (held == NULL and ranks.numbers[i] >= 0):
            kind |= _ARRAY
        allowed = _READ | _WRITE
        for level in (access, own_access):
            if level.statuses[i] < BAD and 0 <= level.numbers[i] <= 0xFF:
                allowed &= int(level.numbers[i])
        value = float(values.numbers[i]) if held in DTYPES else values.others.get(i)
        readable, writable = bool(allowed & _READ), bool(allowed & _WRITE)
        facts.append(Facts(names[status], kind, readable, writable, value))
    return facts


async def _base_type(session: Session, declared: ua.NodeId) -> int:
    """Vendors derive their own types, as a PLC's REAL from Float."""
    for _ in range(20):  # a server's type tree could hold a circle
        number = declared.Identifier
        if declared.NamespaceIndex == 0 and isinstance(number, int) and number < 30:
            return number
        try:
            parents = await session.client.get_node(declared).get_references(
                ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse
            )
        except ua.UaStatusCodeError:
            break
        if not parents:
            break
        declared = parents[0].NodeId
    return NULL
