"""The `opcua` section."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict


class Security(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")
    certificate: Path
    private_key: Path
    server_certificate: Path | None = None
    trusted: Path | None = None
    policy: Literal["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"] | None = None


class OpcUa(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")
    endpoint: str
    namespace: str | None = None
    security: Literal["none"] | Security
    username: str | None = None
    password_env: str | None = None
    allow_cleartext_password: bool = False
    timeout: float = 2.0
