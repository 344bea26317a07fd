"""Every use of asyncua's internals. A test fails if the code that this leans on changes.

asyncua frames, signs and encrypts the messages. What they hold, when to give up and when to try
again is decided by us, so none of its background tasks is ever started.
"""

import asyncio
import logging
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.common.utils import Buffer, create_nonce
from asyncua.crypto import security_policies
from asyncua.ua import ua_binary
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

# It logs a traceback for each fault. The link says each once, in the user's terms.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

POLICIES: dict[str, Any] = {  # the strongest first
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
}
SESSION_TIMEOUT = 10.0
"""Short, because a PLC has few sessions, and one that we abandon is locked for this long."""

_TICKS_BEFORE_1970 = 116_444_736_000_000_000  # of 100 ns, since 1601
_TYPE = struct.Struct("<HH")  # a node id in its four-byte form
_REQUEST_HEADER = struct.Struct("<qIIiI3x")
_PLAIN_AND_GOOD = {struct.pack("<IBi3x", 0, 0, strings) for strings in (0, -1)}
"""The end of a reply's header with the result Good, and no diagnostics, strings or extension."""


class Malformed(ValueError):
    """A reply that cannot be decoded."""


@dataclass(frozen=True)
class Encryption:
    policy: str
    certificate: x509.Certificate
    private_key: RSAPrivateKey
    server_certificate: x509.Certificate
    application_uri: str


@dataclass(frozen=True)
class Ticket:
    """What moves a session to a new channel. It is a credential, and stays in memory."""

    token: ua.NodeId
    nonce: bytes | None
    logins: list[ua.UserTokenPolicy]
    timeout: float


def encode_node(node: ua.NodeId) -> bytes:
    return bytes(ua_binary.nodeid_to_binary(node))


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # its decoders raise whatever Python does on the way
        raise Malformed("The server's reply cannot be decoded.") from error


def decode_variant(data: bytes, start: int) -> tuple[ua.Variant, int]:
    """The Variant at `start`, and where it ends."""
    with _decoding():
        if data[start] & 0xBF == 0x80:
            raise ValueError("an array of nulls takes no room, so nothing bounds its length")
        buffer = Buffer(data, start)
        variant = ua_binary.variant_from_binary(buffer)
        if buffer.cur_pos <= start:
            raise ValueError("a negative length")
    return variant, buffer.cur_pos


def check_trailer(data: bytes, start: int) -> None:
    """A reply must end with its list of diagnostics, exactly."""
    with _decoding():
        buffer = Buffer(data, start)
        count = ua_binary.Primitives.Int32.unpack(buffer)
        for _ in range(count):
            ua_binary.struct_from_binary(ua.DiagnosticInfo, buffer)
        if len(buffer) or count < -1:
            raise ValueError("bytes are left over")


def request_header(kind: int, token: bytes, handle: int, timeout: float) -> bytes:
    """The request's type and header (OPC 10000-4, 7.33). `token` is the session's, encoded."""
    now = time.time_ns() // 100 + _TICKS_BEFORE_1970
    hint = min(int(timeout * 1000), 0xFFFFFFFF)
    return _TYPE.pack(1, kind) + token + _REQUEST_HEADER.pack(now, handle, 0, -1, hint)


def after_header(reply: bytes, expected: int) -> bytes:
    """What follows a reply's type and header. Raises if the service as a whole has failed."""
    if reply[:4] == _TYPE.pack(1, expected) and reply[16:28] in _PLAIN_AND_GOOD:
        return reply[28:]
    buffer = Buffer(reply)
    with _decoding():
        kind = ua_binary.nodeid_from_binary(buffer)
        header = ua_binary.struct_from_binary(ua.ResponseHeader, buffer)
    header.ServiceResult.check()
    if kind.Identifier != expected:
        raise Malformed("The server answered another request than it was sent.")
    return bytes(buffer)


class Channel:
    """One TCP connection with its secure channel. It is never opened twice."""

    def __init__(self, endpoint: str, timeout: float, encryption: Encryption | None) -> None:
        self.client = client = Client(endpoint, timeout)
        self._timeout = timeout
        self._protocol: Any = None
        self._token: tuple[ua.NodeId | None, bytes] = (None, b"")
        self._renewal: asyncio.Task[None] | None = None
        client.name = client.description = "lambdaloop"
        client.product_uri = client.application_uri = "urn:lambdaloop"
        client.session_timeout = int(SESSION_TIMEOUT * 1000)
        client.uaclient.pre_request_hook = None
        if encryption:
            client.application_uri = encryption.application_uri
            client.security_policy = POLICIES[encryption.policy](
                encryption.server_certificate,
                encryption.certificate,
                encryption.private_key,
                ua.MessageSecurityMode.SignAndEncrypt,
            )
            client.uaclient.set_security(client.security_policy)

    @property
    def is_open(self) -> bool:
        transport = self._protocol and self._protocol.transport
        return bool(transport) and not transport.is_closing()

    async def connect(self) -> None:
        url = self.client.server_url
        async with asyncio.timeout(self._timeout):
            _, self._protocol = await asyncio.get_running_loop().create_connection(
                self.client.uaclient._make_protocol, url.hostname, url.port or 4840
            )
        await self.client.send_hello()
        # asyncua takes the server's two buffer sizes for its own, the wrong way round.
        limits = self._protocol._connection._limits
        limits.max_send_buffer, limits.max_recv_buffer = (
            limits.max_recv_buffer,
            max(limits.max_recv_buffer, limits.max_send_buffer),
        )

    async def secure(
        self, kind: ua.SecurityTokenRequestType = ua.SecurityTokenRequestType.Issue
    ) -> None:
        """Get a token, and renew it in time. asyncua's own call hides why a server refuses."""
        policy, protocol = self.client.security_policy, self._protocol
        request = ua.OpenSecureChannelRequest()
        request.Parameters.RequestType = kind
        request.Parameters.SecurityMode = policy.Mode
        request.Parameters.RequestedLifetime = self.client.secure_channel_timeout
        request.Parameters.ClientNonce = create_nonce(policy.secure_channel_nonce_length)
        protocol._open_secure_channel_exchange = request.Parameters
        async with asyncio.timeout(self._timeout):
            reply = await protocol._send_request(request, self._timeout, ua.MessageType.SecureOpen)
        after_header(bytes(reply), ua.ObjectIds.OpenSecureChannelResponse_Encoding_DefaultBinary)
        protocol.revolve_security_token()
        token = protocol._connection.security_token
        # asyncua would hold this time, which is the server's, against our wall clock. The old
        # keys still expire, on the monotonic clock.
        token.CreatedAt = datetime(9000, 1, 1, tzinfo=UTC)
        wait = max(0.75 * token.RevisedLifetime / 1000, 0.1)
        self._renewal = asyncio.create_task(self._renew(wait))

    async def _renew(self, wait: float) -> None:
        await asyncio.sleep(wait)
        try:
            await self.secure(ua.SecurityTokenRequestType.Renew)
        except (OSError, ua.UaError, Malformed):
            self.abort()  # the next request fails, and the link reconnects

    @property
    def ticket(self) -> Ticket:
        client = self.client
        token = client.uaclient.session.authentication_token
        return Ticket(
            token, client._server_nonce, client._policy_ids, client.session_timeout / 1000
        )

    def adopt(self, ticket: Ticket | None) -> None:
        """Make the next activation one of that session; or with None, forget it."""
        client = self.client
        client.uaclient.session.restore_authentication_token(
            ticket.token if ticket else ua.NodeId()
        )
        if ticket:
            client._server_nonce, client._policy_ids = ticket.nonce, ticket.logins
            client.session_timeout = int(ticket.timeout * 1000)

    async def read(self, parameters: bytes) -> bytes:
        ids = ua.ObjectIds
        reply = await self._ask(ids.ReadRequest_Encoding_DefaultBinary, parameters)
        return after_header(reply, ids.ReadResponse_Encoding_DefaultBinary)

    async def write(self, parameters: bytes) -> bytes:
        ids = ua.ObjectIds
        reply = await self._ask(ids.WriteRequest_Encoding_DefaultBinary, parameters)
        return after_header(reply, ids.WriteResponse_Encoding_DefaultBinary)

    async def close_session(self) -> None:
        await self._ask(ua.ObjectIds.CloseSessionRequest_Encoding_DefaultBinary, b"\x01")

    async def _ask(self, kind: int, parameters: bytes) -> bytes:
        """As asyncua sends a request, but with parameters that are already encoded."""
        if not self.is_open:
            raise ConnectionError
        protocol, loop = self._protocol, asyncio.get_running_loop()
        if protocol.authentication_token is not self._token[0]:
            self._token = protocol.authentication_token, encode_node(protocol.authentication_token)
        # asyncua lets its two counters overflow, after 25 days at 1 kHz.
        protocol._request_handle = protocol._request_id = protocol._request_id % 0x7FFFFFFF + 1
        number = protocol._request_id
        body = request_header(kind, self._token[1], number, self._timeout) + parameters
        protocol.revolve_security_token()
        message = protocol._connection.message_to_binary(body, request_id=number)
        reply: asyncio.Future[Buffer] = loop.create_future()
        protocol._callbackmap[number] = reply
        protocol.transport.write(message)
        async with asyncio.timeout(self._timeout):
            return bytes(await reply)

    def close(self) -> None:
        """Say goodbye, without waiting."""
        if self.is_open and self._protocol._connection.is_open():
            goodbye = ua.CloseSecureChannelRequest()
            self._protocol._send_request(goodbye, message_type=ua.MessageType.SecureClose).cancel()
        self.abort()

    def abort(self) -> None:
        if self._renewal:
            self._renewal.cancel()
        if self._protocol and self._protocol.transport:
            self._protocol.transport.abort()
