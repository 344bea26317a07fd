"""What a server offers: its certificate and its tags. Nothing here writes."""

import asyncio
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from asyncua import ua
from cryptography import x509

from lambdaloop.config.opcua import OpcUa
from lambdaloop.config.tags import Tag, parse_tag
from lambdaloop.errors import InputError
from lambdaloop.links.opcua.internals import POLICIES
from lambdaloop.links.opcua.nodes import Facts, node_id, read_facts, read_namespaces
from lambdaloop.links.opcua.session import Session, offered_certificate, visit


def fetch_certificate(settings: OpcUa) -> x509.Certificate:
    """What the server presents. Only a person can tell whether it is the right one."""

    async def fetch() -> x509.Certificate:
        async with visit(settings, log_in=False) as session:
            return offered_certificate(await session.discover(), [*POLICIES])[1]

    return asyncio.run(fetch())


@dataclass(frozen=True)
class Listed:
    tag: Tag
    path: str
    facts: Facts

    @property
    def access(self) -> str:
        allowed = ["read"] * self.facts.readable + ["write"] * self.facts.writable
        return ", ".join(allowed) or "none"

    @property
    def value(self) -> bool | int | float | str | None:
        value, kind = self.facts.value, self.facts.type_name
        if not isinstance(value, float):
            return None if value is None else str(value)
        if kind == "Boolean":
            return bool(value)
        if kind == "Float":
            return float(f"{value:.7g}")
        return int(value) if kind != "Double" and math.isfinite(value) else value


def list_tags(settings: OpcUa, *, under: str | None = None, match: str = "") -> list[Listed]:
    """The variables below a node, by default Objects, without the server's own diagnostics."""

    async def browse() -> list[Listed]:
        async with visit(settings) as session:
            namespaces = await read_namespaces(session)
            root = await _find_root(session, under, namespaces)
            found = [
                (node, Tag(namespaces[node.NamespaceIndex], node.Identifier), path)
                for node, path in await _variables(session, root)
                if node.NamespaceIndex < len(namespaces)
            ]
            found = [row for row in found if match.casefold() in f"{row[1]} {row[2]}".casefold()]
            facts = await read_facts(session, [node for node, _, _ in found])
        listed = [
            Listed(tag, path, fact) for (_, tag, path), fact in zip(found, facts, strict=True)
        ]
        return sorted(listed, key=lambda row: row.path)

    return asyncio.run(browse())


async def _find_root(session: Session, under: str | None, namespaces: list[str]) -> ua.NodeId:
    if under is None:
        return ua.NodeId(ua.ObjectIds.ObjectsFolder)
    try:
        root = node_id(parse_tag(under, session.settings.namespace), namespaces)
    except ValueError as error:
        raise InputError(f"--under: {error}") from None
    if root is None or not (await read_facts(session, [root]))[0].exists:
        raise InputError(
            f'--under: "{under}" is not on the server. Give a whole node id, like ns=2;s=Area1.'
        )
    return root


async def _variables(session: Session, root: ua.NodeId) -> list[tuple[ua.NodeId, str]]:
    variables = []
    seen = {root, ua.NodeId(ua.ObjectIds.Server)}
    level = [(root, "")]
    while level:
        below = []
        for batch in _batches(level, session.browse_limit):
            children = await _children(session, [node for node, _ in batch])
            for (_, path), references in zip(batch, children, strict=True):
                for reference in references:
                    found = reference.NodeId
                    node = ua.NodeId(found.Identifier, found.NamespaceIndex)
                    if node in seen or getattr(found, "ServerIndex", None):
                        continue
                    seen.add(node)
                    below.append((node, f"{path}/{reference.BrowseName.Name}"))
                    # Namespace 0 holds what the standard hangs on a tag, such as its EURange.
                    is_standard = reference.BrowseName.NamespaceIndex == 0 and (
                        reference.ReferenceTypeId == ua.NodeId(ua.ObjectIds.HasProperty)
                    )
                    if reference.NodeClass == ua.NodeClass.Variable and not is_standard:
                        variables.append(below[-1])
        level = below
    return variables


def _batches(
    level: list[tuple[ua.NodeId, str]], size: int
) -> Iterator[list[tuple[ua.NodeId, str]]]:
    return (level[start : start + size] for start in range(0, len(level), size))


async def _children(
    session: Session, nodes: Sequence[ua.NodeId]
) -> list[list[ua.ReferenceDescription]]:
    services = session.client.uaclient
    asked = [
        ua.BrowseDescription(
            NodeId=node,
            BrowseDirection=ua.BrowseDirection.Forward,
            ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
            IncludeSubtypes=True,
            NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
            ResultMask=ua.BrowseResultMask.All,
        )
        for node in nodes
    ]
    parameters = ua.BrowseParameters(RequestedMaxReferencesPerNode=1000, NodesToBrowse=asked)
    results = await services.browse(parameters)
    children = [[*(result.References or ())] for result in results]
    for references, result in zip(children, results, strict=True):
        while result.ContinuationPoint:
            more = ua.BrowseNextParameters(False, [result.ContinuationPoint])
            (result,) = await services.browse_next(more)
            result.StatusCode.check()
            references += result.References or ()
    # A server can keep its place in only a few long lists at once.
    for i, result in enumerate(results):
        if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and len(nodes) > 1:
            (children[i],) = await _children(session, [nodes[i]])
    return children
