"""The `opcua` section."""

from collections.abc import Iterator
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator

from lambdaloop.config.fields import File, PositiveTime, Section, or_none
from lambdaloop.config.problems import Finding
from lambdaloop.errors import InputError


def check_endpoint(text: str) -> str:
    try:
        parts = urlsplit(text)
        sound = parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound:
        raise ValueError("must look like opc.tcp://HOST:4840.")
    if "@" in parts.netloc:
        raise ValueError("must not hold a login. Use username and password_env.")
    return text


class Security(Section):
    certificate: File
    """Ours, from `lambdaloop cert`."""
    private_key: File
    """Its key."""
    server_certificate: File | None = None
    """The only certificate to accept from the server."""
    trusted: File | None = None
    """A folder of trusted certificates, in place of `server_certificate`."""
    policy: Literal["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"] | None = None
    """By default the strongest that the server offers."""


class OpcUa(Section):
    endpoint: Annotated[str, AfterValidator(check_endpoint)]
    """Such as `opc.tcp://10.0.0.5:4840`."""
    namespace: str | None = None
    """The URI in which a bare tag is a string id."""
    security: Annotated[Security | Literal["none"], or_none(Security)]
    """`none`, or the certificates with which to sign and encrypt."""
    username: str | None = None
    """Log in as this user."""
    password_env: str | None = None
    """The environment variable that holds the password."""
    allow_cleartext_password: bool = False
    """Send the password even with `security: none`."""
    timeout: PositiveTime = 2.0
    """How long to wait for a reply."""

    def findings(self) -> Iterator[Finding]:
        """The checks between its keys."""
        if bool(self.username) != bool(self.password_env):
            yield ("opcua",), "username and password_env go together. Give both."
        if isinstance(self.security, Security):
            if len(self.security.given("server_certificate", "trusted")) != 1:
                message = "needs one of server_certificate and trusted, to know the server."
                yield ("opcua", "security"), message
        # Some servers offer to encrypt it even so, but to a certificate that nobody has checked.
        elif self.password_env and not self.allow_cleartext_password:
            message = (
                "with security: none, others on the network can get at the password. "
                "Set up opcua.security, or write allow_cleartext_password: true."
            )
            yield ("opcua", "password_env"), message


def unsecured(endpoint: str) -> OpcUa:
    """For an endpoint from the command line. It is not repeated, as it might hold a password."""
    try:
        return OpcUa(endpoint=check_endpoint(endpoint), security="none")
    except ValueError as error:
        raise InputError(f"The endpoint {error}") from None
