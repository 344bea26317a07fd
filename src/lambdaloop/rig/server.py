"""A bench behind an OPC UA server, under the file's namespaces, security and login."""

import asyncio
import gc
import hmac
import logging
import os
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from asyncua import Server, ua
from cryptography.hazmat.primitives.serialization import Encoding

from lambdaloop.config import Config
from lambdaloop.config.opcua import Security
from lambdaloop.config.reading import no_collection
from lambdaloop.config.tags import Tag
from lambdaloop.errors import InputError, RunError
from lambdaloop.links.opcua import certificates
from lambdaloop.links.opcua.internals import POLICIES
from lambdaloop.links.opcua.nodes import node_id
from lambdaloop.links.opcua.session import NAMESPACES, password_for
from lambdaloop.rig.bench import Bench
from lambdaloop.rig.internals import Door, Space, has_node
from lambdaloop.rig.wiring import DEFAULT_PORT, wired

log = logging.getLogger(__name__)

_TICK, _PUBLISH_EVERY = 0.02, 5


class Guard:
    """Lets in whom the file describes: its client certificate, and its user."""

    def __init__(self, config: Config, identity: Path | None) -> None:
        settings = wired(config).opcua
        assert settings
        self._username, self._password = settings.username, password_for(settings) or ""
        self._client, self.uri = b"", "urn:lambdaloop:rig-server"
        self.policies, self._identity = [ua.SecurityPolicyType.NoSecurity], identity
        if isinstance(settings.security, Security):
            self._secure(config, settings.security)
        elif identity:
            raise InputError("--identity is for a file with opcua.security. Leave it out.")

    def _secure(self, config: Config, security: Security) -> None:
        cure = (
            "Run `lambdaloop cert FOLDER`, name FOLDER/certificate.der as server_certificate in "
            "the bench's copy of this file, and give the rig --identity FOLDER."
        )
        if not self._identity:
            config.refuse([(("opcua", "security"), f"the rig needs a key of its own. {cure}")])
        assert self._identity
        pair = Security(
            certificate=self._identity / certificates.CERTIFICATE,
            private_key=self._identity / certificates.PRIVATE_KEY,
        )
        try:
            *self._pair, self.uri = certificates.load_pair(pair)
        except InputError as error:
            raise InputError(f"--identity: {str(error).partition(': ')[2]}") from None
        client = certificates.load_certificate(security.certificate, "certificate")
        self._client = client.public_bytes(Encoding.DER)
        self.policies = [
            ua.SecurityPolicyType[name.replace("_", "") + "_SignAndEncrypt"] for name in POLICIES
        ]

    def admits(self, username: str | None, password: str | None, client: bytes | None) -> bool:
        is_known = not self._client or client == self._client
        knows = hmac.compare_digest((password or "").encode(), self._password.encode())
        return is_known and username == self._username and knows

    def post_at(self, server: Server) -> None:
        server.set_security_policy(self.policies)
        token = ua.UserNameIdentityToken if self._username else ua.AnonymousIdentityToken
        server.set_identity_tokens([token])
        if self._client:
            server.iserver.certificate, server.iserver.private_key = self._pair


class Rig:
    """Building it checks and compiles everything. Nothing listens before `serve`."""

    def __init__(
        self,
        config: Config,
        *,
        host: str = "127.0.0.1",
        port: int | None = None,
        identity: Path | None = None,
    ) -> None:
        self._guard = Guard(config, identity)
        self.bench = Bench(config)
        assert self.bench.config.opcua
        self._address = urlsplit(self.bench.config.opcua.endpoint)
        self._host, self._port = host, self._address.port or DEFAULT_PORT if port is None else port
        self._restarts = 0

    @property
    def endpoint(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"opc.tcp://{host}:{self._port}{self._address.path}"

    async def serve(self, ready: Callable[[], None], stopped: Callable[[], bool]) -> None:
        server, space = await self._open()
        gc.freeze()  # a full collection of the address space would hold up the replies
        self.bench.start()
        ready()
        ticks = 0
        try:
            while not stopped():
                await asyncio.sleep(_TICK)
                self.bench.catch_up()
                if (ticks := ticks + 1) % _PUBLISH_EVERY == 0:
                    await space.publish()
                if self.bench.state["restart"][0]:
                    server, space = await self._restart(server)
        finally:
            await server.stop()

    async def _restart(self, server: Server) -> tuple[Server, Space]:
        """Of the server alone: the plants and the DCS go on behind it."""

        async def go_on() -> None:
            while True:
                self.bench.catch_up()
                await asyncio.sleep(_TICK)

        log.info("Restarting the server, with its namespaces renumbered.")
        self.bench.state["restart"], self._restarts = False, self._restarts + 1
        meanwhile = asyncio.create_task(go_on())
        try:
            await server.stop()
            return await self._open()
        finally:
            meanwhile.cancel()

    async def _open(self) -> tuple[Server, Space]:
        server = Server(user_manager=Door(self._guard.admits))
        with no_collection():
            await server.init()
        server.set_server_name("lambdaloop rig")
        server.set_endpoint(self.endpoint)
        await server.set_application_uri(self._guard.uri)
        self._guard.post_at(server)
        with no_collection():
            space = Space(server, self.bench, await self._number(server))
        try:
            self._port = await space.listen(self._host, self._port)
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            why = os.strerror(number) if number > 0 else "No such host"
            raise RunError(
                f"Cannot listen at {self.endpoint}: {why}. Give another --port or --host."
            ) from None
        return server, space

    async def _number(self, server: Server) -> list[ua.NodeId]:
        """A tag such as ns=3;i=7 has that number until the first restart."""
        tags, fixed = [place.tag for place in self.bench.tags], await server.get_namespace_array()
        highest = max((tag.namespace for tag in tags if isinstance(tag.namespace, int)), default=0)
        numbered = [*fixed, *(f"urn:lambdaloop:ns{i}" for i in range(len(fixed), highest + 1))]
        tags = [
            Tag(numbered[tag.namespace], tag.identifier) if isinstance(tag.namespace, int) else tag
            for tag in tags
        ]
        spare = [f"urn:lambdaloop:spare{i}" for i in range(self._restarts)]
        uris = [*dict.fromkeys([*fixed, *spare, *numbered, *(str(t.namespace) for t in tags)])]
        await server.get_node(NAMESPACES).write_value(uris)
        nodes = []
        for tag, place in zip(tags, self.bench.tags, strict=True):
            node = node_id(tag, uris)
            if not node or node.is_null() or has_node(server, node):
                raise InputError(f"{place.tag} is one of OPC UA's own nodes. Give another tag.")
            nodes.append(node)
        return nodes
