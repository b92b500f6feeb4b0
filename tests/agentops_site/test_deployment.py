"""The Compose file, the image and the documented proxy, as far as they go without Docker."""

import asyncio
import json
import re
import resource
import shutil
import ssl
import subprocess
from contextlib import closing, suppress

import httpx
import pytest
import yaml
from redis import Redis, RedisError
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from agentops_site.serving.server import allow_more_open_files
from jobs.lib.redis_cluster import is_clustered
from jobs.models import Lane
from jobs.storage.queue import get_queue
from tests.fakes.openai import Reply
from tests.support.certificates import self_signed
from tests.support.environment import clean_environment
from tests.support.stack import MANAGE, ROOT, free_port
from tests.support.waiting import wait_until

SERVICES = yaml.safe_load((ROOT / "docker/compose.yml").read_text())["services"]
# Connections through a published port come from Docker's gateway, which is not 127.0.0.1.
GATEWAY = "127.0.0.7"
TRUSTED = re.search(r":-(.*)\}", SERVICES["api"]["environment"]["FORWARDED_ALLOW_IPS"])[1]


def test_one_service_builds_the_image_and_no_other_pulls_it():
    ours = [service for service in SERVICES.values() if service["image"] == "agentops"]

    assert [("build" in each, each.get("pull_policy")) for each in ours] == [
        (True, None),
        (False, "never"),
    ]


def test_the_image_has_what_git_needs_for_ssh():
    (packages,) = re.findall(r"apt-get install (.*)", (ROOT / "docker/Dockerfile").read_text())

    assert {"git", "openssh-client"} <= set(packages.split())


@pytest.mark.parametrize(
    ("peer", "forwarded"),
    [("172.18.0.1", "198.51.100.1, 203.0.113.9"), ("203.0.113.9", "198.51.100.1")],
    ids=["through a proxy that appends", "with no proxy"],
)
def test_a_client_of_compose_cannot_choose_its_address(peer, forwarded):
    async def note(scope, receive, send):
        seen.append(scope["client"][0])

    seen, headers = [], [(b"x-forwarded-for", forwarded.encode())]
    scope = {"type": "http", "client": (peer, 1), "headers": headers}

    asyncio.run(ProxyHeadersMiddleware(note, TRUSTED)(scope, None, None))

    assert seen == ["203.0.113.9"]


@pytest.fixture
def behind_nginx(stack, tmp_path):
    """`behind_nginx(env)` gives a client of `serve` with Compose's settings, through the proxy."""
    if not (nginx := shutil.which("nginx")):
        pytest.skip("Needs nginx.")
    processes = []

    def start(env):
        (published,) = SERVICES["api"]["ports"]
        assert published.startswith("127.0.0.1:"), "Or anyone could forge X-Forwarded-For."
        port = free_port()
        url = f"https://127.0.0.1:{port}"
        production = {"AGENTOPS_HTTPS_ONLY": "true", "AGENTOPS_PUBLIC_URL": url}
        stack.serve(env=env | production | {"FORWARDED_ALLOW_IPS": TRUSTED})
        certificate, key = self_signed(tmp_path)
        page = (ROOT / "docs/guide/deployment.md").read_text()
        server = re.search(r"(?s)```nginx(.*?)```", page)[1]
        for documented, here in {
            "listen 443": f"listen 127.0.0.1:{port}",
            "/etc/ssl/agentops.crt": certificate,
            "/etc/ssl/agentops.key": key,
            "http://127.0.0.1:8000;": f"{stack.url}; proxy_bind {GATEWAY};",
        }.items():
            assert documented in server
            server = server.replace(documented, str(here))
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        folders = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
        (tmp_path / "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; events {}"
            f"http {{ access_log off; {folders} {server} }}"
        )
        processes.append(subprocess.Popen([nginx, "-p", tmp_path, "-c", "nginx.conf", "-e", "log"]))
        client = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {stack.token}"},
            verify=ssl.create_default_context(cafile=certificate),
            timeout=60,
            trust_env=False,
        )

        def answers():
            with suppress(httpx.ConnectError):
                return client.get("/health").is_success

        wait_until(answers)
        return client

    yield start
    for process in processes:
        process.kill()
        process.wait()


# It does not end until the test has seen its tokens, so a proxy that buffers them fails the test.
TALKER = """
import os, time
from langchain_openai import ChatOpenAI
from langgraph.graph import START, MessagesState, StateGraph

def talk(state):
    reply = ChatOpenAI(model="gpt-4o", stream_usage=True).invoke(state["messages"])
    while not os.path.exists(os.environ["GATE"]):
        time.sleep(0.05)
    return {"messages": [reply]}

graph = StateGraph(MessagesState).add_node(talk).add_edge(START, "talk")
"""


def test_compose_behind_the_documented_proxy_does_not_redirect_or_hold_tokens_back(
    behind_nginx, openai_server, tmp_path
):
    gate, manifest = tmp_path / "gate", tmp_path / "langgraph.json"
    (tmp_path / "talker.py").write_text(TALKER)
    graphs = {"graphs": {"talker": "./talker.py:graph"}, "env": {"GATE": str(gate)}}
    manifest.write_text(json.dumps(graphs))
    openai_server.script(Reply(content="Lima"), Reply(content="Quito"))
    run = {"assistant_id": "talker", "input": {"messages": [{"role": "user", "content": "Hi"}]}}

    with closing(behind_nginx(openai_server.env | {"AGENTOPS_GRAPHS": manifest})) as client:
        assert client.get("/jobs").status_code == 200
        assert client.get("/admin/login/").status_code == 200

        with client.stream(
            "POST", "/runs/stream", json=run | {"stream_mode": "messages-tuple"}
        ) as stream:
            lines = stream.iter_lines()
            assert any("Lima" in line for line in lines)
            gate.touch()
            assert "event: error" not in list(lines)

        gate.unlink()
        with client.stream("POST", "/runs/wait", json=run) as waiting:
            chunks = waiting.iter_bytes()
            assert next(chunks).isspace(), "Or the proxy would cut a long wait."
            gate.touch()
            assert json.loads(b"".join(chunks))["messages"][-1]["content"] == "Quito"


@pytest.fixture
def cluster(tmp_path):
    if not shutil.which("redis-server"):
        pytest.skip("Needs Debian's redis-server package.")
    port = free_port()
    options = f"--bind 127.0.0.1 --port {port} --cluster-enabled yes --cluster-port {free_port()}"
    command = ["redis-server", *options.split()]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as server:
        url = f"redis://127.0.0.1:{port}"

        def answers():
            with suppress(RedisError), Redis.from_url(url) as client:
                return client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)

        try:
            wait_until(answers)
            yield url
        finally:
            server.kill()


@pytest.mark.parametrize("database", ["", "/1"])
def test_a_cluster_is_told_from_a_single_server(cluster, redis, database):
    with Redis.from_url(cluster + database) as client:
        assert is_clustered(client)
    assert not is_clustered(redis)


@pytest.mark.slow
@pytest.mark.parametrize("command", [["serve", "--port", "0"], ["worker"]])
def test_clustered_redis_is_refused_at_start_with_the_reason(cluster, tmp_path, command):
    env = clean_environment(tmp_path / "home") | {"REDIS_URL": cluster}

    result = subprocess.run(
        [*MANAGE, *command], env=env, capture_output=True, text=True, timeout=90
    )

    (line,) = result.stderr.splitlines()
    assert result.returncode == 1
    assert "REDIS_URL is a cluster" in line


def test_health_does_not_call_a_cluster_fine(cluster, client, db, monkeypatch):
    with Redis.from_url(cluster) as connection:
        monkeypatch.setattr(get_queue(Lane.DEFAULT), "connection", connection)
        assert client.get("/health").json()["queue"] == "down"


def test_the_limit_on_open_files_is_raised_as_far_as_allowed():
    before = _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1000, hard))
    try:
        allow_more_open_files()
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 1000
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
