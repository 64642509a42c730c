import re
import socket
import ssl
from pathlib import Path
from typing import NamedTuple

import httpx
import pytest
import yaml

from tests.deploy.support import BIN, DEPLOY, MANIFEST, make_secrets, replaced, run, wait_for
from tests.support import HTTP_CLIENT, free_port, started


class Pod(NamedTuple):
    container: dict
    ports: dict[str, int]
    secrets: Path
    http: httpx.Client


@pytest.fixture(scope="module")
def pod(tmp_path_factory):
    """The manifest's container as a process, set up by the runbook. Its PLC is switched off."""
    root = tmp_path_factory.mktemp("pod")
    (container,) = next(yaml.safe_load_all(MANIFEST.read_text()))["spec"]["template"]["spec"]["containers"]
    places = {each["mountPath"]: root / each["mountPath"][1:] for each in container["volumeMounts"]}
    folder, ports = places["/etc/softgauge"], {each["name"]: free_port() for each in container["ports"]}
    folder.mkdir(parents=True)
    make_secrets(folder)
    assert {*folder.iterdir()} <= {*places.values()}

    with socket.socket() as switched_off:
        switched_off.bind(("127.0.0.1", 0))  # it does not listen, and nobody else can
        plc = f"127.0.0.1:{switched_off.getsockname()[1]}"
        addresses = {"127.0.0.1:5020": plc, "127.0.0.1:4841": plc} | {
            f"0.0.0.0:{each['containerPort']}": f"127.0.0.1:{ports[each['name']]}"
            for each in container["ports"]
        }
        text = (
            run(BIN / "softgauge", "init", "cstr", check=True).stdout + (DEPLOY / "secure.toml").read_text()
        )
        text = re.sub(r"^# (?=\[sensors|\w+ = )", "", text, flags=re.MULTILINE)  # the write-back
        text = replaced(text, addresses)
        assert "0.0.0.0" not in text
        (folder / "softgauge.toml").write_text(text)

        command = [BIN / "softgauge", *(replaced(each, places) for each in container["args"])]
        trust = ssl.create_default_context(cafile=folder / "secrets" / "tls.crt")
        trust.check_hostname = False  # as for the kubelet, which knows only an address
        url = f"https://127.0.0.1:{ports['https']}"
        with (
            started(root / "log", command) as process,
            httpx.Client(base_url=url, verify=trust, **HTTP_CLIENT) as http,
        ):
            path = container["startupProbe"]["httpGet"]["path"]
            wait_for(process, root / "log", lambda: http.get(path).is_success)
            yield Pod(container, ports, folder / "secrets", http)
