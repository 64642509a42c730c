"""What the schemas cannot see in the manifest."""

import pytest
import yaml

from tests.deploy.support import MANIFEST

WORKLOAD, SERVICE, POLICY = (each["spec"] for each in yaml.safe_load_all(MANIFEST.read_text()))


@pytest.mark.slow
def test_the_pod_passes_its_probes_without_a_plc_and_obeys_only_its_token(pod):
    for kind in ("startup", "readiness", "liveness"):
        probe = pod.container[f"{kind}Probe"]["httpGet"]
        url = f"{probe['scheme'].lower()}://127.0.0.1:{pod.ports[probe['port']]}{probe['path']}"
        assert pod.http.get(url).status_code == 200
    assert pod.http.get("/api/v1/sensors/cstr").json()["quality"] == "bad"

    bearer = {"Authorization": f"Bearer {(pod.secrets / 'token').read_text().strip()}"}
    assert pod.http.post("/api/v1/sensors/cstr/reset").status_code == 401
    assert pod.http.post("/api/v1/sensors/cstr/reset", headers=bearer).is_success


def test_the_parts_refer_to_each_other():
    template = WORKLOAD["template"]
    (container,) = template["spec"]["containers"]
    assert WORKLOAD["replicas"] == 1
    assert template["metadata"]["labels"] == SERVICE["selector"] == POLICY["podSelector"]["matchLabels"]
    ports = {each["name"] for each in container["ports"]}
    assert {each["targetPort"] for each in SERVICE["ports"]} == ports
    assert {each["port"] for each in POLICY["ingress"][0]["ports"]} == ports

    (claim,) = (each["metadata"]["name"] for each in WORKLOAD["volumeClaimTemplates"])
    mounts = {each["name"]: each["mountPath"] for each in container["volumeMounts"]}
    assert set(mounts) == {claim, *(each["name"] for each in template["spec"]["volumes"])}
    assert mounts[claim] == container["args"][container["args"].index("--state-dir") + 1]
