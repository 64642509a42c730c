"""The `[opcua]` table."""

from typing import Literal, Self

from pydantic import field_validator, model_validator

from softgauge.host.sockets import is_loopback, split_address
from softgauge_estimators.settings import Settings


class OpcUaServerSettings(Settings):
    enabled: bool = True
    listen: str = "127.0.0.1:4840"
    """The address to bind."""
    advertise: str | None = None
    """HOST:PORT as clients reach us. The default is the address that each client asked for."""
    security: Literal["none", "sign", "sign_and_encrypt"] = "none"
    """The least that a client must use."""
    clients: str | None = None
    """The folder, or one file, with the certificates of the clients that may connect."""
    certificate: str | None = None
    """Our certificate. The default is a self-signed one, made once and kept in the state folder."""
    private_key: str | None = None
    allow_insecure: bool = False
    """Listen beyond loopback although security is "none"."""

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, address: str) -> str:
        split_address(address)
        return address

    @field_validator("advertise")
    @classmethod
    def _check_advertise(cls, address: str | None) -> str | None:
        if address is not None:
            address = address.removeprefix("opc.tcp://").removesuffix("/")
            host, port = split_address(address)
            if host in ("0.0.0.0", "::") or not port:
                raise ValueError("must be an address that a client can connect to")
        return address

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        if (self.certificate is None) != (self.private_key is None):
            raise ValueError("certificate and private_key go together")
        if self.security != "none":
            if not self.clients:
                raise ValueError(
                    f'security = "{self.security}" needs clients, the folder of allowed certificates'
                )
        elif self.clients or self.certificate:
            raise ValueError(
                'clients and certificate have no effect unless security = "sign_and_encrypt" or "sign"'
            )
        elif self.enabled and not self.allow_insecure and not is_loopback(split_address(self.listen)[0]):
            raise ValueError(
                f"anybody who reaches {self.listen} could read every estimate: "
                'set security = "sign_and_encrypt", or allow_insecure = true'
            )
        return self
