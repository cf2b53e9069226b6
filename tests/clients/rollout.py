"""Rolls an injected Deployment under load, in network namespaces. Usage: rollout.py CAPGATE

This plays the kubelet, kube-proxy and DNS by the manifests that `capgate inject --fleet` prints.
It is a model: no cluster has been tried. Comments name files of kubernetes/kubernetes (*.go) and
kubernetes/website (*.md). Needs root, iproute2, nftables and util-linux.
"""

import itertools
import json
import os
import random
import re
import secrets
import shutil
import subprocess
import sys
import threading
import time
import traceback
from collections import Counter
from http.client import HTTPConnection, HTTPException
from pathlib import Path

CASES = {"redirect": 4, "loopback": 6}  # the mode, and the family of a pod's first address
LAG = 1  # seconds until kube-proxy and DNS follow a change
PACE = 0.02  # seconds between a client's requests
PATIENCE = 90
PORT = 8080
ROOT = Path("/run")  # a tmpfs of our own
CAPGATE = str(ROOT / "capgate")
IMAGE_USER = 65532  # as in the Dockerfile

# With no handler, SIGTERM ends it at once.
APP = f"""
import http.server, socket, socketserver, sys
class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_GET(self):
        self.wfile.write(b"HTTP/1.1 200 OK\\r\\nContent-Length: 0\\r\\n\\r\\n")
class Server(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET
    request_queue_size = 128
Server((sys.argv[1], {PORT}), Handler).serve_forever()
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command} failed: {done.stderr}"
    return done.stdout.strip()


def ip(lines, *flags):
    run("ip", *flags, "-batch", "-", input=lines.replace("; ", "\n"))


def wait_until(what, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)


def spawn(function, *args):
    thread = threading.Thread(target=function, args=args, daemon=True)
    thread.start()
    return thread


class Pod:
    """A pod, and the kubelet's work for it."""

    def __init__(self, cluster, workload):
        number = next(cluster.numbers)
        self.cluster, self.workload = cluster, workload
        self.name = f"{workload['metadata']['name']}-{number}"
        template = workload["spec"]["template"]
        self.labels, self.spec = template["metadata"]["labels"], template["spec"]
        self.ips = {4: f"192.0.2.{number}", 6: f"2001:db8::{number}"}
        self.ip = self.ips[cluster.family]
        self.link = f"veth{number}"
        inits = self.spec.get("initContainers", [])
        self.sidecars = [it for it in inits if it.get("restartPolicy") == "Always"]
        self.containers = self.sidecars + self.spec["containers"]
        self.processes, self.passing = {}, {}
        self.deleted = self.gone = False
        self.volumes = {it["name"]: self.make_volume(it) for it in self.spec["volumes"]}
        for claim in workload["spec"].get("volumeClaimTemplates", []):
            name = claim["metadata"]["name"]
            self.volumes[name] = folder = ROOT / f"{name}-{workload['metadata']['name']}-0"
            folder.mkdir(exist_ok=True)
            os.chown(folder, 0, self.spec.get("securityContext", {}).get("fsGroup", 0))
            folder.chmod(0o2775)
        ip(
            f"netns add {self.name}; link add {self.link} type veth peer eth0 netns {self.name}; "
            f"link set {self.link} master pods up"
        )
        ip(
            f"link set lo up; addr add {self.ips[4]}/24 dev eth0; "
            f"addr add {self.ips[6]}/64 dev eth0 nodad; link set eth0 up",
            *("-netns", self.name),
        )
        cluster.pods.append(self)
        spawn(self.start)

    def make_volume(self, volume):
        folder = ROOT / f"{self.name}.{volume['name']}"
        folder.mkdir()
        if "emptyDir" in volume:
            folder.chmod(0o777)
            return folder
        for source in volume["projected"]["sources"]:
            [(kind, reference)] = source.items()
            files = self.cluster.files.get((kind, reference["name"]))
            assert files or reference.get("optional"), f"{self.name} lacks {source}"
            for name, text in (files or {}).items():
                (folder / name).write_text(text)
        return folder

    def launch(self, container, command, **options):
        """Runs a command with the container's variables, user and capabilities."""
        env = {}

        def expand(text):
            text = re.sub(r"\$\$|\$\((\w+)\)", lambda m: env.get(m[1], m[0]) if m[1] else "$", text)
            for mount in container.get("volumeMounts", []):
                text = text.replace(mount["mountPath"], str(self.volumes[mount["name"]]))
            return text.replace("/usr/local/bin/capgate", CAPGATE)

        for it in container.get("env", []):
            if "valueFrom" in it:
                env[it["name"]] = {"status.podIP": self.ip}[
                    it["valueFrom"]["fieldRef"]["fieldPath"]
                ]
            else:
                env[it["name"]] = expand(it["value"])
        context = container.get("securityContext", {})
        user = context.get("runAsUser", IMAGE_USER if container["image"] == "x" else 0)
        added = "".join(f",+{it.lower()}" for it in context.get("capabilities", {}).get("add", []))
        group = self.spec.get("securityContext", {}).get("fsGroup", user)
        enter = (
            f"nsenter --net=/run/netns/{self.name} setpriv --reuid={user} --regid={user} "
            f"--groups={group} --bounding-set=-all{added} --no-new-privs"
        )
        env["PATH"] = os.environ["PATH"]
        return subprocess.Popen([*enter.split(), *map(expand, command)], env=env, **options)

    def exec(self, *words):
        """As `kubectl exec POD -- capgate ...`. Gives the exit status and the output."""
        [container] = [it for it in self.containers if it["image"] == "x"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = self.launch(container, [CAPGATE, *words], **pipes)
        output = process.communicate(timeout=PATIENCE)[0]
        return process.returncode, output

    def get(self, handler, timeout):
        """A probe or a hook, which goes to the pod's first address (lifecycle/handlers.go)."""
        connection = HTTPConnection(self.ip, handler["httpGet"]["port"], timeout=timeout)
        try:
            connection.request("GET", handler["httpGet"]["path"])
            return 200 <= connection.getresponse().status < 400
        except (OSError, HTTPException):
            return False
        finally:
            connection.close()

    def start(self):
        # In order. The next waits for an init container's exit, or for a sidecar's startup probe
        # (sidecar-containers.md).
        for container in self.spec.get("initContainers", []) + self.spec["containers"]:
            name = container["name"]
            with (ROOT / f"{self.name}.{name}.log").open("w") as log:
                process = self.launch(container, container["command"], stdout=log, stderr=log)
            if container not in self.containers:
                assert process.wait(PATIENCE) == 0, f"{self.name}: {name} failed"
                continue
            self.processes[name] = process
            spawn(self.watch, name)
            # The other probes wait for this one (prober/worker.go).
            self.probe(container, "startupProbe")
            spawn(self.probe, container, "readinessProbe")
            spawn(self.probe, container, "livenessProbe")

    def watch(self, name):
        status = self.processes[name].wait()
        assert self.deleted, f"{self.name}: {name} exited by itself, with {status}"

    def probe(self, container, kind):
        key, probe, failures = (container["name"], kind), container.get(kind), 0
        self.passing[key] = not probe
        while probe and not self.deleted:
            failures = 0 if self.get(probe, probe.get("timeoutSeconds", 1)) else failures + 1
            if not failures:
                self.passing[key] = True
                if kind == "startupProbe":
                    return
            elif failures >= probe.get("failureThreshold", 3):
                assert kind == "readinessProbe" or self.deleted, f"{self.name}: {key} failed"
                self.passing[key] = False
            time.sleep(probe.get("periodSeconds", 10))

    def is_ready(self):
        # A sidecar's readiness counts too (status/generate.go).
        return all(self.passing.get((it["name"], "readinessProbe")) for it in self.containers)

    def delete(self):
        # The endpoint's removal starts now, and the kubelet does not wait for it
        # (pod-lifecycle.md).
        self.deleted = True
        spawn(self.terminate)

    def terminate(self):
        grace = self.spec.get("terminationGracePeriodSeconds", 30)
        deadline = time.monotonic() + grace

        # All containers at once: the hook, then the wait for its turn, then SIGTERM
        # (killContainer in kuberuntime_container.go).
        def stop(container):
            name, process = container["name"], self.processes[container["name"]]
            if hook := container.get("lifecycle", {}).get("preStop"):
                assert self.get(hook, grace), f"{self.name}: the preStop hook of {name} failed"
            if container in self.sidecars:
                # After the app and all later sidecars (kuberuntime_termination_order.go).
                for later in self.containers[self.containers.index(container) + 1 :]:
                    self.processes[later["name"]].wait()
            process.terminate()
            status = process.wait(deadline - time.monotonic())
            assert container["image"] != "x" or status == 0, f"{self.name}: {name} gave {status}"

        for thread in [spawn(stop, it) for it in self.containers]:
            thread.join()
        ip(f"link del {self.link}")
        self.gone = True


class Cluster:
    """The node, the objects, and what kube-proxy and DNS know of them."""

    def __init__(self, family, objects, files):
        self.family, self.objects, self.files = family, objects, files
        self.files |= {
            ("configMap", it["metadata"]["name"]): it["data"] for it in self.all("ConfigMap")
        }
        self.numbers, self.pods, self.endpoints = itertools.count(10), [], {}
        ip(
            # Without an address of its own, a bridge's changes as pods come and go.
            "link set lo up; link add pods address 02:00:00:00:00:01 type bridge; "
            "addr add 192.0.2.1/24 dev pods; addr add 2001:db8::1/64 dev pods nodad; "
            "link set pods up"
        )
        resolver = {"hosts": "", "host.conf": "multi on\n", "nsswitch.conf": "hosts: files\n"}
        for name, text in resolver.items():
            (ROOT / name).write_text(text)
            run("mount", "--bind", ROOT / name, f"/etc/{name}")
        spawn(self.follow)

    def all(self, kind):
        return [it for it in self.objects if it["kind"] == kind]

    def select(self, service):
        # podToEndpoint in endpointslice/utils.go
        takes_all = service.get("publishNotReadyAddresses")
        return [
            pod
            for pod in self.pods
            if service["selector"].items() <= pod.labels.items()
            and not pod.gone
            and (takes_all or (pod.is_ready() and not pod.deleted))
        ]

    def follow(self):
        services = {it["metadata"]["name"]: it["spec"] for it in self.all("Service")}
        hosts, pending = os.open(ROOT / "hosts", os.O_WRONLY), []
        while True:
            now = time.monotonic()
            pending.append((now + LAG, {name: self.select(it) for name, it in services.items()}))
            while pending[0][0] <= now:
                self.endpoints = pending.pop(0)[1]
            # A Service has only the cluster's first family, unless it asks (dual-stack.md).
            lines = [
                f"{pod.ip} {name}\n"
                for name, pods in self.endpoints.items()
                if services[name].get("clusterIP") == "None"
                for pod in pods
            ]
            # One write of a fixed size, so that no lookup finds the file empty.
            os.pwrite(hosts, "".join(lines).ljust(1024, "\n").encode(), 0)
            time.sleep(0.05)

    def wait_ready(self, pods):
        for pod in pods:
            wait_until(f"{pod.name} to be ready", pod.is_ready)
        return pods

    def remove(self, pods):
        for pod in pods:
            pod.delete()
        wait_until("deleted pods to end", lambda: all(it.gone for it in self.pods if it.deleted))


class Load:
    """Clients that never retry, and what they saw."""

    def __init__(self, cluster, good):
        self.cluster, self.good = cluster, good
        self.bad = {"no token": None}
        self.counts, self.faults, self.lock = Counter(), Counter(), threading.Lock()
        self.running, self.clients = True, []
        for family in (4, 6):
            # Two of the first kind, so that each pod starts with a lasting connection.
            for first, keep_alive in enumerate([True, True, False]):
                self.clients.append(spawn(self.client, family, keep_alive, True, first))
            for keep_alive in (True, False):
                self.clients.append(spawn(self.client, family, keep_alive, False, 0))
            self.clients.append(spawn(self.bypass, family))

    def ask(self, connection, token):
        try:
            connection.request(
                "GET", "/", headers={"Authorization": f"Bearer {token}"} if token else {}
            )
            reply = connection.getresponse()
            code = re.search(r"token_\w+", reply.read().decode())
            return f"{reply.status} {code[0]}" if code else str(reply.status)
        except (OSError, HTTPException) as error:
            connection.close()
            return type(error).__name__

    def note(self, pod, family, what, fault=None):
        with self.lock:
            self.counts[pod.name, family, what] += 1
            if fault:
                self.faults[f"{what} at {pod.name} over IPv{family} got {fault}"] += 1

    def client(self, family, keep_alive, is_good, first):
        pod = connection = None
        while self.running:
            for what, token in [("good token", self.good)] if is_good else list(self.bad.items()):
                time.sleep(PACE)
                # Only a new connection picks a pod: kube-proxy leaves TCP flows alone
                # (conntrack/cleanup.go). `Connection: close` makes http.client drop the socket.
                if connection and connection.sock:
                    self.note(pod, family, "on a kept connection")
                elif pods := self.cluster.endpoints.get("app"):
                    pod = random.choice(pods) if pod else pods[first % len(pods)]
                    connection = HTTPConnection(pod.ips[family], PORT, timeout=15)
                else:
                    # kube-proxy would try terminating pods (proxy/topology.go), and then have none.
                    # Nothing is promised at zero, so the clients wait.
                    continue
                got = self.ask(connection, token)
                want = "200" if is_good else "401 token_revoked" if token else "401 token_missing"
                self.note(pod, family, what, got != want and got)
                if not keep_alive:
                    connection.close()

    def bypass(self, family):
        """Goes around the Service, to pods that are starting or stopping. They need not answer."""
        while self.running:
            time.sleep(PACE)
            for pod, (what, token) in itertools.product(self.cluster.pods, list(self.bad.items())):
                if "app" in pod.labels and (pod.deleted or not pod.is_ready()) and not pod.gone:
                    time.sleep(PACE)
                    connection = HTTPConnection(pod.ips[family], PORT, timeout=1)
                    got = self.ask(connection, token)
                    connection.close()
                    self.note(pod, family, f"{what}, direct", got == "200" and got)

    def wait_served(self, pods):
        """Until each pod has had ten more of every kind of request, over both families."""
        keys = itertools.product([it.name for it in pods], (4, 6), ["good token", *self.bad])
        for key, goal in {key: self.counts[key] + 10 for key in keys}.items():
            wait_until(f"traffic: {key}", lambda key=key, goal=goal: self.counts[key] >= goal)

    def revoke(self, what, token, pod):
        def holds(pod):
            status, listed = pod.exec("revocations", "--json", "--target", token)
            return status == 0 and '"revoked_at"' in listed

        connection = HTTPConnection(pod.ip, PORT, timeout=15)
        assert self.ask(connection, token) == "200", f"{what} did not work to begin with"
        connection.close()
        status, output = pod.exec("revoke", token)
        assert status == 0, f"revoke failed at {pod.name}: {output}"
        for other in self.cluster.pods:
            wait_until(f"{what} to reach {other.name}", lambda it=other: it.gone or holds(it))
        self.bad[what] = token


def manifests(mode):
    labels = {"app": "app"}
    app = {
        "name": "app",
        "image": "app",
        "command": [sys.executable, "-Ic", APP, "::" if mode == "redirect" else "127.0.0.1"],
        "ports": [{"containerPort": PORT}],
        "readinessProbe": {"httpGet": {"path": "/", "port": PORT}, "periodSeconds": 1},
    }
    template = {
        "metadata": {"labels": labels, "annotations": {"capgate/mode": mode}},
        "spec": {"containers": [app]},
    }
    deployment = {"replicas": 2, "selector": {"matchLabels": labels}, "template": template}
    service = {"selector": labels, "ports": [{"port": PORT}], "ipFamilyPolicy": "RequireDualStack"}
    text = "\n".join(
        json.dumps({"apiVersion": version, "kind": kind, "metadata": {"name": "app"}, "spec": spec})
        for version, kind, spec in [
            ("apps/v1", "Deployment", deployment),
            ("v1", "Service", service),
        ]
    )
    text = run(CAPGATE, "inject", "--fleet", "--image", "x", "-f", "-", input=text)
    while text:
        document, end = json.JSONDecoder().raw_decode(text)
        yield document
        text = text[end:].lstrip()


def roll(mode):
    run(CAPGATE, "init")
    mint = "token mint --key issuer.key --subject alice --scope read".split()
    good, first, second = (run(CAPGATE, *mint) for _ in range(3))
    files = {
        ("configMap", "capgate"): {"capgate.toml": Path("capgate.toml").read_text()},
        ("secret", "capgate-gossip"): {"gossip.secret": secrets.token_hex(32)},
    }
    cluster = Cluster(CASES[mode], list(manifests(mode)), files)
    [app] = cluster.all("Deployment")
    members = [Pod(cluster, it) for it in cluster.all("StatefulSet")]
    old = [Pod(cluster, app) for _ in range(app["spec"]["replicas"])]
    cluster.wait_ready(members + old)
    wait_until("the endpoints", lambda: cluster.endpoints.get("app") == old)
    load = Load(cluster, good)
    load.revoke("first revoked token", first, old[0])
    load.wait_served(old)

    # Two replicas surge by one, with none unavailable (deployment.md). The next pod does not wait
    # for a deleted one to end (deployment/rolling.go).
    new = cluster.wait_ready([Pod(cluster, app)])
    old[0].delete()
    load.revoke("second revoked token", second, old[1])
    new += cluster.wait_ready([Pod(cluster, app)])
    cluster.remove([old[1]])
    load.wait_served(new)

    # To zero and back. The member is replaced too, so that only its volume holds the revocations.
    cluster.remove(new)
    cluster.remove(members)
    cluster.wait_ready([Pod(cluster, it.workload) for it in members])
    load.wait_served(cluster.wait_ready([Pod(cluster, app)]))

    load.running = False
    for client in load.clients:
        client.join()
    totals = Counter()
    for (_, family, what), count in load.counts.items():
        totals[what, family] += count
    for what in sorted({what for what, _ in totals}):
        print(f"{mode}: {what}: {totals[what, 4]} over IPv4, {totals[what, 6]} over IPv6")
    faults = [f"{count} x {fault}" for fault, count in sorted(load.faults.items())]
    assert not faults, "\n  ".join(["requests went wrong:", *faults])
    for pod, family in itertools.product(old, (4, 6)):
        assert load.counts[pod.name, family, "on a kept connection"], f"{pod.name} kept none open"


def inside(binary, mode):
    def fail(error):
        lines = [
            f"{log.name}: {line}\n"
            for log in sorted(ROOT.glob("*.log"))
            for line in re.findall(r'(?m)^(?!.*"refused"|.*more refusals).+', log.read_text())[-5:]
        ]
        is_plain = isinstance(error, AssertionError)
        reason = error if is_plain else "".join(traceback.format_exception(error))
        print(f"{''.join(lines)}{mode}: FAILED: {reason}", file=sys.stderr, flush=True)
        os._exit(1)

    sys.excepthook = lambda _, error, __: fail(error)
    threading.excepthook = lambda it: fail(it.exc_value)
    assert os.getpid() == 1, "this must run in namespaces of its own"
    os.umask(0o022)
    # A copy, since the image's user may have no way to the original.
    with open(binary, "rb") as source:
        run("mount", "-t", "tmpfs", "-o", "mode=755", "rollout", ROOT)
        with open(CAPGATE, "wb") as copy:
            shutil.copyfileobj(source, copy)
    os.chmod(CAPGATE, 0o755)
    os.chdir(ROOT)
    roll(mode)


def main(binary):
    # With a PID namespace, every pod's processes end when the case or this process does.
    unshare = "setpriv --pdeathsig=KILL unshare --net --mount --pid --kill-child --mount-proc"
    command = [*unshare.split(), sys.executable, "-Iu", __file__, binary]
    cases = {mode: subprocess.Popen([*command, mode]) for mode in CASES}
    failed = [mode for mode, case in cases.items() if case.wait()]
    if failed:
        sys.exit(f"the rollout failed in {' and '.join(failed)} mode")
    print("the rollout held")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    (main if len(sys.argv) == 2 else inside)(*sys.argv[1:])
