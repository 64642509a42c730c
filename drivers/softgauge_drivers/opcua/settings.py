"""The keys of an OPC UA source and of its tags."""

from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, StrictInt, field_validator, model_validator

from softgauge_drivers.heartbeat import HEARTBEAT_TIMEOUT_SECONDS
from softgauge_drivers.opcua.nodes import Address, member_path
from softgauge_drivers.secrets import Secret
from softgauge_drivers.source import SourceSettings
from softgauge_estimators.settings import Duration, Settings

NOT_CONNECTED_YET = "not connected yet"
HEALTHY_SERVICE_LEVEL = 200


class OpcUaTag(Settings):
    node: str
    """The node id with its namespace URI, such as "nsu=urn:plant;s=FT101"."""
    index: StrictInt | None = Field(default=None, ge=0)
    """The element to read, from 0, when the node is an array."""
    member: str | None = None
    """The member to read when the node is a structure, such as "Flow" or "Loops[2].PV"."""

    @field_validator("member")
    @classmethod
    def _check_member(cls, member: str | None) -> str | None:
        if member is not None:
            member_path(member)
        return member

    @field_validator("node")
    @classmethod
    def _check_node(cls, node: str) -> str:
        Address.parse(node)
        return node


class OpcUaSettings(SourceSettings):
    security: Literal["none", "sign", "sign_and_encrypt"] = "sign_and_encrypt"
    policy: Literal["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"] | None = None
    """The default is the strongest that the server offers."""
    certificate: str | None = None
    """Our application certificate. It and its key are made on connecting if neither file exists."""
    private_key: str | None = None
    server_certificate: str | None = None
    """A file with the one certificate that the server may present."""
    trusted: str | None = None
    """A folder of certificate authorities, and their `.crl` files, that vouch for the server."""
    username: str | None = Field(default=None, min_length=1)
    password: Secret | None = None
    user_certificate: str | None = None
    """Log in with this certificate instead of a name."""
    user_private_key: str | None = None
    allow_insecure: bool = False
    """Send the password even if the server takes it only unencrypted."""
    session_timeout: Duration = Field(default=30.0, ge=1, le=3600)
    """How long the server keeps our session after losing us."""
    standby_url: str | None = None
    """The other server of a redundant pair."""
    standby_certificate: str | None = None
    """The standby's certificate, if it is not the one in `server_certificate`."""
    min_service_level: StrictInt = Field(default=2, ge=0, le=255)
    """A server that reports a lower ServiceLevel is not used. 0 means maintenance, and 1 no data."""
    subscribe: bool = False
    """Get the values by subscription, for a server that keeps only subscribed nodes fresh."""
    heartbeat: OpcUaTag | None = None
    """A tag that the PLC's program keeps changing. While it stands still, the server is not used."""
    heartbeat_timeout: Duration = HEARTBEAT_TIMEOUT_SECONDS

    @field_validator("url", "standby_url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if "@" in url:
            raise ValueError("must not hold a login: use the keys username and password")
        try:
            parts = urlsplit(url)
            if parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0:
                return (
                    url if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:4840").geturl()
                )
        except ValueError:
            pass
        raise ValueError("must look like opc.tcp://HOST:PORT")

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        pairs = (
            ("certificate", "private_key"),
            ("user_certificate", "user_private_key"),
            ("username", "password"),
        )
        problems = [
            f"{first} and {second} go together"
            for first, second in pairs
            if (getattr(self, first) is None) != (getattr(self, second) is None)
        ]
        if self.username and self.user_certificate:
            problems.append("log in with either username or user_certificate")
        if self.server_certificate and self.trusted:
            problems.append("give either server_certificate or trusted")
        if self.standby_certificate and not (self.standby_url and self.server_certificate):
            problems.append("standby_certificate needs standby_url and server_certificate")
        if self.standby_url == self.url:
            problems.append("standby_url must differ from url")
        if self.security == "none":
            unused = [
                key
                for key in ("policy", "certificate", "server_certificate", "trusted")
                if getattr(self, key)
            ]
            problems += [f'{key} has no effect with security = "none"' for key in unused]
        elif not (self.certificate and (self.server_certificate or self.trusted)):
            problems.append(
                f'security = "{self.security}" needs certificate, private_key and either server_certificate '
                'or trusted; write security = "none" for an open server'
            )
        if problems:
            raise ValueError("; ".join(problems))
        return self
