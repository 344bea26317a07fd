"""One OPC UA session: opened securely, carried over a break, and closed."""

import asyncio
import os
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import numpy as np
from asyncua import Client, ua
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from numpy.typing import NDArray

from lambdaloop.config.opcua import OpcUa, Security
from lambdaloop.config.problems import dotted
from lambdaloop.errors import InputError, RunError
from lambdaloop.links.opcua.certificates import Refused, Trust, describe, first_of_chain, load_pair
from lambdaloop.links.opcua.codec import BAD, ReadRequest, Values, WriteRequest
from lambdaloop.links.opcua.internals import (
    POLICIES,
    SESSION_TIMEOUT,
    Channel,
    Encryption,
    Malformed,
    Ticket,
)

FAULTS = (OSError, ua.UaError, Malformed, InvalidSignature)
"""What a network or a server can cause. A time-out is an OSError."""
NAMESPACES = ua.NodeId(ua.Int32(ua.ObjectIds.Server_NamespaceArray))

_LARGEST_REQUEST = 5000
"""Nodes, where the server allows more: a request must be answered within the time-out."""
_TOO_LARGE = {
    "BadTooManyOperations",
    "BadRequestTooLarge",
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
}
_LOGIN_REFUSED = {"BadUserAccessDenied", "BadIdentityTokenInvalid", "BadIdentityTokenRejected"}


def status_name(code: int) -> str:
    return str(ua.StatusCode(ua.UInt32(int(code) & 0xFFFF_0000)).name)


def _status_of(error: BaseException) -> str:
    return status_name(error.code) if isinstance(error, ua.UaStatusCodeError) else ""


def explain(error: BaseException) -> str:
    """One of FAULTS, as a sentence."""
    if isinstance(error, TimeoutError):
        return str(error) or "No answer. Check the address, the network and any firewall."
    if isinstance(error, ConnectionRefusedError):
        return "Nothing listens there. Check the address and port, and that the server runs."
    if isinstance(error, ConnectionError):
        return "The connection was closed."
    if _status_of(error) == "BadTooManySessions":
        return "The server has no free session. Close another client."
    if status := _status_of(error):
        return f"The server answered {status}."
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text.rstrip(".") + "."


class Reading:
    """One attribute of some nodes, to be read as often as needed."""

    def __init__(self, nodes: Sequence[ua.NodeId], attribute: int = ua.AttributeIds.Value) -> None:
        self._nodes, self._attribute = nodes, attribute
        self._limit = 0
        self._requests: list[ReadRequest] = []

    def requests(self, limit: int) -> list[ReadRequest]:
        if limit != self._limit:
            self._limit = limit
            self._requests = [
                ReadRequest(self._nodes[start : start + limit], self._attribute)
                for start in range(0, len(self._nodes), limit)
            ]
        return self._requests


class Session:
    def __init__(self, settings: OpcUa) -> None:
        self.settings = settings
        self.policy = "None"
        self.timeout = SESSION_TIMEOUT
        self.read_limit = self.write_limit = self.browse_limit = _LARGEST_REQUEST
        self._channel = Channel(settings.endpoint, settings.timeout, None)
        self._ticket: Ticket | None = None
        self._server_certificate: x509.Certificate | None = None

    @property
    def client(self) -> Client:
        """For the services that need no speed."""
        return self._channel.client

    async def connect(self) -> None:
        """Raises InputError for a fault in our own files, Refused, or one of FAULTS."""
        try:
            await self._log_in()
        except (InputError, Refused, *FAULTS):
            raise
        except Exception as error:  # asyncua trips over an odd reply; that must not end a run
            raise Malformed(
                f"The connection could not be set up ({type(error).__name__})."
            ) from error
        self.timeout = self._channel.ticket.timeout or SESSION_TIMEOUT
        await self._read_state_and_limits()

    async def _log_in(self) -> None:
        security, password = self.settings.security, password_for(self.settings)
        if isinstance(security, Security):
            await self._open_encrypted(security)
        else:
            _choose(await self.discover(), ["None"])
        try:
            if not await self._resume(password):
                await self._create(password)
        except ua.UaStatusCodeError as error:
            self._raise_if_refused(error)
            raise

    async def discover(self) -> list[ua.EndpointDescription]:
        """Opens an unsecured channel. The addresses in the answer are never used."""
        await self._replace_channel(None)
        await self._channel.secure()
        return [*(await self.client.get_endpoints() or ())]

    async def _replace_channel(self, encryption: Encryption | None) -> None:
        self._channel.close()
        self._channel = Channel(self.settings.endpoint, self.settings.timeout, encryption)
        await self._channel.connect()

    async def _open_encrypted(self, security: Security) -> None:
        # Read at each connection, so that a renewed certificate needs no restart.
        (certificate, key, uri), trust = load_pair(security), Trust(security)
        wanted = [security.policy] if security.policy else [*POLICIES]
        self.policy, server = offered_certificate(await self.discover(), wanted)
        trust.check(server)
        if server != self._server_certificate:
            self._server_certificate, self._ticket = server, None
        await self._replace_channel(Encryption(self.policy, certificate, key, server, uri))
        try:
            await self._channel.secure()
        except ua.UaStatusCodeError as error:
            self._raise_if_refused(error)
            raise
        except ConnectionError:  # so some servers refuse; but it may as well be the network
            raise OSError(
                f"The server hung up when it saw our certificate. Trust {security.certificate} "
                f"({describe(certificate)}) on the server."
            ) from None

    async def _resume(self, password: str | None) -> bool:
        if not self._ticket:
            return False
        self._channel.adopt(self._ticket)
        try:
            await self._activate(password)
        except ua.UaStatusCodeError:
            self._ticket = None  # it has expired, or the server has restarted
            self._channel.adopt(None)
        return self._ticket is not None

    async def _create(self, password: str | None) -> None:
        await self.client.create_session()
        self._ticket = self._channel.ticket
        try:
            await self._activate(password)
        except ua.UaStatusCodeError:
            await self._close_session()
            raise

    async def _activate(self, password: str | None) -> None:
        await self.client.activate_session(self.settings.username, password)
        self._ticket = self._channel.ticket

    def _raise_if_refused(self, error: ua.UaStatusCodeError) -> None:
        status, settings = _status_of(error), self.settings
        if status in _LOGIN_REFUSED and settings.username:
            raise Refused(
                f'The server refused the login of "{settings.username}" ({status}). Check '
                f"opcua.username, and the password in {settings.password_env or 'password_env'}."
            ) from None
        if status in _LOGIN_REFUSED:
            raise Refused(
                f"The server refused an anonymous login ({status}). "
                "Give opcua.username and opcua.password_env."
            ) from None
        if status.startswith(("BadCertificate", "BadSecurity", "BadApplicationSignature")):
            if not isinstance(settings.security, Security):
                raise Refused(
                    f"The server refused an unsecured session ({status}). {_SET_UP_SECURITY}"
                ) from None
            raise Refused(
                f"The server refused our certificate ({status}). Trust "
                f"{settings.security.certificate} ({describe(load_pair(settings.security)[0])}) "
                "on the server, which may list it as rejected, and check the server's clock."
            ) from None

    async def _read_state_and_limits(self) -> None:
        async def number(name: str) -> int:
            values = await self.read(Reading([ua.NodeId(getattr(ua.ObjectIds, "Server_" + name))]))
            known = values.statuses[0] < BAD and np.isfinite(values.numbers[0])
            return max(int(values.numbers[0]), 0) if known else 0

        # A server that is still starting may not have its tags yet.
        if state := await number("ServerStatus_State"):
            names = {known.value: known.name for known in ua.ServerState}
            raise OSError(f"The server is not running yet: its state is {names.get(state, state)}.")
        limit = "ServerCapabilities_OperationLimits_MaxNodesPer"
        # Never raised again: a server that was found to overstate its limit still does.
        self.read_limit = min(self.read_limit, await number(limit + "Read") or _LARGEST_REQUEST)
        self.write_limit = min(self.write_limit, await number(limit + "Write") or _LARGEST_REQUEST)
        self.browse_limit = min(100, await number(limit + "Browse") or 100)

    async def read(self, reading: Reading) -> Values:
        parts: list[Values] = []
        for request in reading.requests(self.read_limit):
            try:
                parts.append(request.decode(await self._channel.read(request.parameters)))
            except TimeoutError:
                raise self._unanswered("read") from None
            except ua.UaStatusCodeError as error:
                if _status_of(error) not in _TOO_LARGE or request.count == 1:
                    raise
                self.read_limit = request.count // 2
                return await self.read(reading)
        return Values.join(parts) if parts else Values.unreadable(0)

    async def write(
        self, request: WriteRequest, rows: NDArray[np.intp], statuses: NDArray[np.uint32]
    ) -> None:
        """Fills in `statuses[rows]` as the answers come, one request at a time."""
        while len(part := rows[: self.write_limit]):
            try:
                reply = await self._channel.write(request.parameters(part))
                statuses[part] = request.decode(reply, len(part))
            except TimeoutError:
                raise self._unanswered("write") from None
            except ua.UaStatusCodeError as error:
                if _status_of(error) in _TOO_LARGE and len(part) > 1:
                    self.write_limit = len(part) // 2
                    continue
                statuses[part] = error.code  # if the session is gone, the next read finds out
            rows = rows[len(part) :]

    def _unanswered(self, service: str) -> TimeoutError:
        return TimeoutError(
            f"A {service} got no answer in {self.settings.timeout:g} s. "
            "Check the network and the server's load, or raise opcua.timeout."
        )

    def drop(self) -> None:
        """Leave a broken connection, and keep the session for the next."""
        self._channel.abort()

    async def close(self) -> None:
        try:
            await self._close_session()
        finally:
            self._channel.close()

    async def _close_session(self) -> None:
        self._ticket = None
        if not self._channel.ticket.token.is_null():
            with suppress(*FAULTS):
                await self._channel.close_session()
            self._channel.adopt(None)


@asynccontextmanager
async def visit(settings: OpcUa, *, log_in: bool = True) -> AsyncIterator[Session]:
    """A session for one job. Nothing is retried, and a fault is a RunError."""
    session = Session(settings)
    try:
        if log_in:
            await session.connect()
        yield session
    except Refused as error:
        raise RunError(f"{settings.endpoint}: {error}") from None
    except FAULTS as error:
        raise RunError(f"{settings.endpoint}: {explain(error)}") from None
    finally:
        await session.close()
        await asyncio.sleep(0)  # the socket closes on the loop's next turn


def password_for(settings: OpcUa) -> str | None:
    for key, message in settings.findings():  # again, for settings that came from no file
        raise InputError(f"{dotted(key)}: {message}")
    if not settings.password_env:
        return None
    if not (password := os.environ.get(settings.password_env)):
        raise InputError(
            f"opcua.password_env: the environment variable {settings.password_env} is not set. "
            "Put the password in it."
        )
    return password


_SET_UP_SECURITY = "Make a certificate with `lambdaloop cert`, and set up opcua.security."


def _choose(
    endpoints: Sequence[ua.EndpointDescription], wanted: Sequence[str]
) -> tuple[str, ua.EndpointDescription]:
    offered = {}
    for endpoint in endpoints:
        name = (endpoint.SecurityPolicyUri or "").rpartition("#")[2]
        signs_only = endpoint.SecurityMode == ua.MessageSecurityMode.Sign
        offered[f"{name} without encryption" if signs_only else name] = endpoint
    for name in wanted:
        if name in offered:
            return name, offered[name]
    cure = "Enable it with Sign & Encrypt on the server, or change opcua.security."
    raise Refused(
        f"The server does not offer the security policy {' or '.join(wanted)}, only: "
        f"{', '.join(offered) or 'nothing'}. {_SET_UP_SECURITY if 'None' in wanted else cure}"
    )


def offered_certificate(
    endpoints: Sequence[ua.EndpointDescription], wanted: Sequence[str]
) -> tuple[str, x509.Certificate]:
    """The first of the wanted policies that the server offers, and its certificate for that."""
    policy, endpoint = _choose(endpoints, wanted)
    try:
        return policy, first_of_chain(endpoint.ServerCertificate or b"")
    except ValueError:
        raise Refused("The server's certificate cannot be read. Give it a new one.") from None
