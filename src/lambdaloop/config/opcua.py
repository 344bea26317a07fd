"""The `opcua` section."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator

from lambdaloop.config.fields import File, PositiveTime, Section, or_none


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
    """Send the password even where nothing would encrypt it."""
    timeout: PositiveTime = 2.0
    """How long to wait for a reply."""
