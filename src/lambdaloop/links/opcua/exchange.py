"""The scan's points on one server: checked, then read and written as arrays."""

from collections.abc import Sequence

import numpy as np
from asyncua import ua
from numpy.typing import NDArray

from lambdaloop.config.tags import Tag, parse_tag
from lambdaloop.errors import InputError
from lambdaloop.kernel.codes import Quality
from lambdaloop.links.opcua import codec
from lambdaloop.links.opcua.codec import Values, WriteRequest
from lambdaloop.links.opcua.nodes import Facts, namespaces_in, node_id, read_facts, read_namespaces
from lambdaloop.links.opcua.session import NAMESPACES, Reading, Session
from lambdaloop.links.protocol import Limits, Point

_NUMBERS = set(codec.DTYPES) - {codec.BOOLEAN}
_SUITABLE = {
    "number": (_NUMBERS, "a number"),
    "counter": (_NUMBERS, "a whole number, such as Int16"),
    "flag": (set(codec.DTYPES) - {codec.FLOAT, codec.DOUBLE}, "a Boolean or an integer"),
}
_NO_NODE = ua.NodeId()
_STALE_FACTS = (ua.StatusCodes.BadTypeMismatch, ua.StatusCodes.BadNodeIdUnknown)


class Renumbered(Exception):
    """The server's namespaces changed under an open connection."""


class Exchange:
    def __init__(self, session: Session, reads: Sequence[Point], writes: Sequence[Point]) -> None:
        self._session, self._reads, self._writes = session, reads, writes
        self._tags = _parse([*reads, *writes], session.settings.namespace)
        self._is_flag = np.array([point.kind == "flag" for point in reads], np.bool_)
        self.statuses = np.zeros(len(writes), np.uint32)
        """The server's last answer to a write of each point."""

    async def prepare(self) -> dict[str, str]:
        """Find the nodes, at each connection. Gives the problems, by each point's `where`."""
        self._namespaces = await read_namespaces(self._session)
        nodes = [node_id(tag, self._namespaces) or _NO_NODE for tag in self._tags]
        distinct = [*dict.fromkeys(nodes)]
        facts = dict(zip(distinct, await read_facts(self._session, distinct), strict=True))
        read, self._written = nodes[: len(self._reads)], nodes[len(self._reads) :]

        position = {node: i for i, node in enumerate(dict.fromkeys(read))}
        self._positions = np.array([position[node] for node in read], np.intp)
        # With the namespaces in every read, no write can go by a numbering that has passed.
        self._reading = Reading([*position, NAMESPACES])
        self._set_types([facts[node] for node in self._written])

        problems: dict[str, str] = {}
        writer: dict[ua.NodeId, int] = {}
        for i, point in enumerate([*self._reads, *self._writes]):
            node, is_written = nodes[i], i >= len(self._reads)
            if node is _NO_NODE:
                problem = self._no_namespace(self._tags[i])
            elif is_written and writer.setdefault(node, i) != i:
                other = self._writes[writer[node] - len(self._reads)]
                problem = f"is also written by {other.where}. Only one of them may write it."
            else:
                problem = _unsuitable(point, facts[node], is_written)
            if problem:
                problems.setdefault(point.where, f'"{point.tag}" {problem}')
        return problems

    def pin_namespaces(self) -> None:
        """From now on `ns=3` means the namespace that is number 3 today, wherever it moves."""
        self._tags = [
            Tag(self._namespaces[tag.namespace], tag.identifier)
            if isinstance(tag.namespace, int)
            else tag
            for tag in self._tags
        ]

    def _no_namespace(self, tag: Tag) -> str:
        known = ", ".join(f"{i} {uri}" for i, uri in enumerate(self._namespaces) if i)
        if tag.namespace is None:
            return f"is a bare tag, so opcua.namespace is needed. The server has: {known}."
        return f"is in namespace {tag.namespace}, which the server lacks. It has: {known}."

    def _set_types(self, facts: Sequence[Facts]) -> None:
        self._facts = [*facts]
        self._types = [*map(_type_to_send, self._writes, facts)]
        self._request = WriteRequest(self._written, self._types)

    async def revisit(self) -> None:
        """Ask again about written tags that were missing, or have changed their type."""
        if not (rows := np.flatnonzero(np.isin(self.statuses, _STALE_FACTS)).tolist()):
            return
        found = await read_facts(self._session, [self._written[row] for row in rows])
        changed = False
        for row, facts in zip(rows, found, strict=True):
            self._facts[row] = facts
            changed |= _type_to_send(self._writes[row], facts) != self._types[row]
        if changed:
            self._set_types(self._facts)

    async def read(self) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
        values = await self._session.read(self._reading)
        if namespaces_in(values) not in (self._namespaces, None):
            raise Renumbered
        return judge(values, self._positions, self._is_flag)

    async def write(
        self, values: NDArray[np.float64], wanted: NDArray[np.bool_], limits: Limits | None = None
    ) -> None:
        """However this ends, `statuses` is Good for a wanted point only if the server said so."""
        self.statuses[wanted] = ua.StatusCodes.BadNodeIdUnknown  # it has no type to be sent in
        self.statuses[np.isinf(values)] = ua.StatusCodes.BadOutOfRange
        rows = self._request.fill(values, limits)
        self.statuses[rows] = ua.StatusCodes.BadTimeout
        await self._session.write(self._request, rows, self.statuses)


def judge(
    values: Values, positions: NDArray[np.intp], is_flag: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
    """A value is NaN unless its quality is Good or Uncertain."""
    numbers, statuses = values.numbers[positions], values.statuses[positions]
    types = values.types[positions]
    quality = np.zeros(len(positions), np.uint8)
    quality[statuses >= codec.UNCERTAIN] = Quality.UNCERTAIN
    quality[~np.isfinite(numbers)] = Quality.NOT_A_NUMBER
    quality[(types == codec.NULL) | (types > codec.DOUBLE)] = Quality.WRONG_TYPE
    quality[(types == codec.BOOLEAN) & ~is_flag] = Quality.WRONG_TYPE
    quality[statuses >= codec.BAD] = Quality.BAD
    numbers = np.where(is_flag, numbers != 0, numbers)
    numbers[quality > Quality.UNCERTAIN] = np.nan
    return numbers, quality


def _parse(points: Sequence[Point], namespace: str | None) -> list[Tag]:
    tags, problems = [], []
    for point in points:
        try:
            tags.append(parse_tag(point.tag, namespace))
        except ValueError as error:
            problems.append(f"{point.where}: {error}")
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))
    return tags


def _type_to_send(point: Point, facts: Facts) -> int:
    return facts.type if facts.type in _SUITABLE[point.kind][0] else codec.NULL


def _unsuitable(point: Point, facts: Facts, is_written: bool) -> str:
    types, needed = _SUITABLE[point.kind]
    if not facts.exists:
        return "is not on the server. `lambdaloop browse` lists the tags that are."
    if not facts.is_variable:
        return "is a folder or an object, and has no value. Name a variable inside it."
    if facts.type not in types and (is_written or facts.type != codec.NULL):
        return f"has the type {facts.type_name}, but must be {needed}."
    if not is_written:
        denied = not facts.readable or facts.status in ("BadNotReadable", "BadUserAccessDenied")
        return "is not readable. Give this user read access on the server." if denied else ""
    if point.kind == "counter" and facts.type in (codec.SBYTE, codec.BYTE):
        return f"has the type {facts.type_name}, which cannot count to 32767. Make it Int16."
    return "" if facts.writable else "is not writable. Give this user write access on the server."
