"""The `[http]` table."""

from typing import Self

from pydantic import field_validator, model_validator

from softgauge.host.sockets import is_loopback, split_address
from softgauge_drivers.secrets import Secret
from softgauge_estimators.settings import Settings


class HttpSettings(Settings):
    listen: str = "127.0.0.1:8000"
    token: Secret | None = None
    """The default is SOFTGAUGE_TOKEN, or else one that is generated into the state folder."""
    protect_reads: bool = False
    """Ask for the token also to read estimates and metrics."""
    certificate: str | None = None
    """A PEM file. With it the server speaks only TLS."""
    private_key: str | None = None
    allowed_hosts: tuple[str, ...] = ()
    """Names under which the server is reached, as through a proxy, besides localhost and IP addresses."""
    allow_insecure: bool = False
    """Listen beyond loopback without TLS."""

    @field_validator("listen")
    @classmethod
    def _check_listen(cls, address: str) -> str:
        split_address(address, usual_port=8000)
        return address

    @field_validator("allowed_hosts")
    @classmethod
    def _check_hosts(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        if any(not host or set(host) & set(":/* ") for host in hosts):
            raise ValueError('give plain host names, such as "edge1.plant.example", with no scheme or port')
        return tuple(host.lower() for host in hosts)

    @model_validator(mode="after")
    def _check_security(self) -> Self:
        if (self.certificate is None) != (self.private_key is None):
            raise ValueError("certificate and private_key go together")
        if not (self.certificate or self.allow_insecure or self.on_loopback):
            raise ValueError(
                f"on {self.listen} the token would cross the network unencrypted: "
                "set certificate and private_key, or allow_insecure = true"
            )
        return self

    @property
    def on_loopback(self) -> bool:
        return is_loopback(split_address(self.listen)[0])
