"""A stand-in for the Hugging Face Hub on loopback, which the real client can download from and push to.

The `hub` fixture points the client of this process at it, with an empty cache and no token. `hub.env` does the same
for a subprocess. The protocol follows the client's source; it has not been compared with the real Hub.
"""

import base64
import hashlib
import json
import re
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import pytest
import yaml

_LICENSES = ("apache-2.0", "bsd-3-clause", "cc-by-4.0", "mit", "other", "unknown")
_REPO = r"([^/]+/[^/]+)"
_ROUTES = (
    ("GET", r"/api/whoami-v2", "whoami"),
    ("POST", r"/api/validate-yaml", "validate_yaml"),
    ("POST", r"/api/repos/create", "create"),
    ("POST", rf"/api/models/{_REPO}/preupload/([^/]+)", "preupload"),
    ("POST", rf"/api/models/{_REPO}/commit/([^/]+)", "commit"),
    ("POST", rf"/api/models/{_REPO}/branch/([^/]+)", "branch"),
    ("GET", rf"/api/models/{_REPO}/refs", "refs"),
    ("GET", rf"/api/models/{_REPO}/tree/([^/]+)", "tree"),
    ("GET", rf"/api/models/{_REPO}(?:/revision/([^/]+))?", "info"),
    ("POST", rf"/{_REPO}\.git/info/lfs/objects/batch", "lfs_batch"),
    ("PUT", r"/lfs/(\w+)", "lfs_put"),
    ("GET", rf"/{_REPO}/resolve/([^/]+)/(.+)", "resolve"),
)


class Refusal(Exception):
    """An HTTP status and the Hub's error code, with any further headers."""

    def __init__(self, status, code, headers=()):
        self.status, self.headers = status, {"X-Error-Code": code, "X-Error-Message": code, **dict(headers)}


@dataclass
class Repo:
    private: bool = False
    branches: dict = field(default_factory=dict)
    commits: dict = field(default_factory=dict)

    def commit(self, files, branch="main"):
        sha = hashlib.sha1(f"{len(self.commits)}{sorted((k, _oid(v)) for k, v in files.items())}".encode()).hexdigest()
        self.commits[sha], self.branches[branch] = dict(files), sha
        return sha

    def at(self, revision):
        """The commit and the files of a branch or commit."""
        sha = self.branches.get(revision, revision)
        if sha not in self.commits:
            raise Refusal(404, "RevisionNotFound")
        return sha, self.commits[sha]


def _oid(content):
    return hashlib.sha256(content).hexdigest()


class Hub:
    """Set `fault` to a status such as 500, or to "cut"; it strikes the requests whose path holds `fault_on`.

    It may also be a `Refusal`, to choose the server's words. With `full`, large files are refused inside a 200.
    """

    user, token, read_token = "me", "hf_write", "hf_read"

    def __init__(self, url, home):
        self.url, self.home = url, home
        self.repos, self.blobs, self.requests = {}, {}, []
        self.fault, self.fault_on, self.full = None, "", False
        self.env = {
            "HF_ENDPOINT": url,
            "HF_HOME": str(home),
            "HF_HUB_CACHE": str(home / "hub"),
            "HF_ASSETS_CACHE": str(home / "assets"),
            "HF_TOKEN_PATH": str(home / "token"),
            "HF_TOKEN": "",
            "HUGGING_FACE_HUB_TOKEN": "",
            "HF_HUB_OFFLINE": "0",
            "HF_HUB_DISABLE_XET": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }

    def publish(self, name, files, branch="main", private=False):
        """Commit a folder, or a dict of names and bytes, without the client. Returns the commit."""
        if isinstance(files, Path):
            files = {path.name: path.read_bytes() for path in files.iterdir()}
        return self.repos.setdefault(name, Repo(private)).commit(files, branch)

    def files(self, name, revision="main"):
        return self.repos[name].at(revision)[1]

    def _repo(self, request, name, write=False):
        known = request.token in (self.token, self.read_token)
        if name not in self.repos or (self.repos[name].private and not known):
            raise Refusal(404 if known else 401, "RepoNotFound")
        if write:
            self._require_writer(request, name)
        return self.repos[name]

    def _require_writer(self, request, name):
        self.whoami(request)
        if request.token != self.token or not name.startswith(f"{self.user}/"):
            raise Refusal(403, "Forbidden")

    def whoami(self, request):
        if request.token not in (self.token, self.read_token):
            raise Refusal(401, "Invalid credentials in Authorization header")
        role = "write" if request.token == self.token else "read"
        return {"type": "user", "name": self.user, "orgs": [], "auth": {"accessToken": {"role": role}}}

    def validate_yaml(self, request):
        front = re.match(r"---\n(.*?)\n---", json.loads(request.body)["content"], re.DOTALL)
        try:
            metadata = yaml.safe_load(front[1] if front else "") or {}
        except yaml.YAMLError:
            raise Refusal(400, "Invalid YAML") from None
        if metadata.get("license", "mit") not in _LICENSES:
            raise Refusal(400, f'"license" must be one of [{", ".join(_LICENSES)}]')
        return {"errors": [], "warnings": []}

    def create(self, request):
        asked = json.loads(request.body)
        name = f"{asked['organization'] or self.user}/{asked['name']}"
        self._require_writer(request, name)
        if name in self.repos:
            raise Refusal(409, "RepoExists", {"url": f"{self.url}/{name}"})
        private = bool(asked.get("private")) or asked.get("visibility") == "private"  # by the client's release
        self.publish(name, {".gitattributes": b"\n"}, private=private)
        return {"url": f"{self.url}/{name}"}

    def preupload(self, request, name, revision):
        self._repo(request, name, write=True).at(revision)
        files = json.loads(request.body)["files"]
        modes = {file["path"]: "lfs" if b"\0" in base64.b64decode(file["sample"]) else "regular" for file in files}
        return {"files": [{"path": path, "uploadMode": mode, "shouldIgnore": False} for path, mode in modes.items()]}

    def lfs_batch(self, request, name):
        self._repo(request, name, write=True)
        objects = json.loads(request.body)["objects"]
        for item in objects:
            if self.full:
                item["error"] = {"code": 403, "message": "Storage quota exceeded"}
            elif item["oid"] not in self.blobs:
                item["actions"] = {"upload": {"href": f"{self.url}/lfs/{item['oid']}"}}
        return {"transfer": "basic", "objects": objects}

    def lfs_put(self, request, oid):
        if _oid(request.body) != oid:
            raise Refusal(400, "BadDigest")
        self.blobs[oid] = request.body
        return {}

    def commit(self, request, name, branch):
        repo = self._repo(request, name, write=True)
        head, files = repo.at(branch)
        files = dict(files)
        for line in map(json.loads, request.body.splitlines()):
            kind, value = line["key"], line["value"]
            if kind == "header" and not head.startswith(value.get("parentCommit", "")):
                raise Refusal(412, "A commit has happened since")
            if kind == "file":
                files[value["path"]] = base64.b64decode(value["content"])
            elif kind == "lfsFile":
                files[value["path"]] = self.blobs[value["oid"]]
            elif kind == "deletedFile" and files.pop(value["path"], None) is None:
                raise Refusal(404, "EntryNotFound")
            elif kind == "deletedFolder":
                files = {k: v for k, v in files.items() if not k.startswith(value["path"].rstrip("/") + "/")}
        sha = repo.commit(files, branch)
        return {"commitUrl": f"{self.url}/{name}/commit/{sha}", "commitOid": sha}

    def branch(self, request, name, branch):
        repo = self._repo(request, name, write=True)
        if branch in repo.branches:
            raise Refusal(409, "BranchExists")
        repo.branches[branch] = repo.at(json.loads(request.body).get("startingPoint", "main"))[0]
        return {}

    def refs(self, request, name):
        heads = self._repo(request, name).branches.items()
        branches = [{"name": branch, "ref": f"refs/heads/{branch}", "targetCommit": sha} for branch, sha in heads]
        return {"branches": branches, "tags": [], "converts": []}

    def tree(self, request, name, revision):
        files = self._repo(request, name).at(revision)[1]
        return [{"type": "file", "path": path, "size": len(data), "oid": _oid(data)} for path, data in files.items()]

    def info(self, request, name, revision):
        repo = self._repo(request, name)
        sha, files = repo.at(revision or "main")
        return {"id": name, "sha": sha, "private": repo.private, "siblings": [{"rfilename": path} for path in files]}

    def resolve(self, request, name, revision, path):
        sha, files = self._repo(request, name).at(revision)
        if path not in files:
            raise Refusal(404, "EntryNotFound", {"X-Repo-Commit": sha})
        request.reply_headers = {"X-Repo-Commit": sha, "ETag": f'"{_oid(files[path])}"'}
        return files[path]


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        hub, path = self.server.hub, urlsplit(self.path).path
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.token, self.reply_headers = self.headers.get("Authorization", "").removeprefix("Bearer "), {}
        hub.requests.append((self.command, path))
        fault = hub.fault if hub.fault_on in path else None
        try:
            if isinstance(fault, int):
                raise Refusal(fault, "Fault")
            if isinstance(fault, Refusal):
                raise fault
            status, reply = 200, self.route(hub, path)
        except Refusal as refusal:
            status, self.reply_headers = refusal.status, refusal.headers
            message = refusal.headers["X-Error-Message"]
            # The client reads `url` from the body of a 409, and `errors` from that of a 400.
            reply = {"error": message, "errors": [{"message": message}], "url": refusal.headers.get("url")}
        content = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        for key, value in {**self.reply_headers, "Content-Length": len(content)}.items():
            self.send_header(key, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content[: len(content) // 2] if fault == "cut" and content is reply else content)

    def route(self, hub, path):
        for method, pattern, name in _ROUTES:
            if method == self.command.replace("HEAD", "GET") and (match := re.fullmatch(pattern, path)):
                return getattr(hub, name)(self, *(part and unquote(part) for part in match.groups()))
        raise Refusal(404, "NoSuchRoute")

    do_GET = do_HEAD = do_POST = do_PUT = answer

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hub(tmp_path_factory, monkeypatch):
    from huggingface_hub import constants, file_download, hf_api
    from huggingface_hub.utils import _http

    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    hub = server.hub = Hub(f"http://127.0.0.1:{server.server_port}", tmp_path_factory.mktemp("hub-home"))
    for key, value in hub.env.items():
        monkeypatch.setenv(key, value)
    # The client read its environment when it was imported.
    paths = {key: value for key, value in vars(constants).items() if isinstance(value, str) and key.isupper()}
    settings = {key: value.replace(constants.HF_HOME, str(hub.home)) for key, value in paths.items()}
    settings |= {key: hub.env[key] for key in ("HF_HOME", "HF_HUB_CACHE", "HF_ASSETS_CACHE", "HF_TOKEN_PATH")}
    settings |= {"HF_HUB_OFFLINE": False, "HF_HUB_DISABLE_XET": True, "HF_HUB_DISABLE_TELEMETRY": True}
    template = hub.url + "/{repo_id}/resolve/{revision}/{filename}"
    for key, value in {**settings, "ENDPOINT": hub.url, "HUGGINGFACE_CO_URL_TEMPLATE": template}.items():
        monkeypatch.setattr(constants, key, value)
    monkeypatch.setattr(hf_api.api, "endpoint", hub.url)
    for module in (_http, file_download):  # retry without waiting
        monkeypatch.setattr(module, "time", SimpleNamespace(**{**vars(time), "sleep": lambda seconds: None}))
    _http.close_session()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield hub
    _http.close_session()
    server.shutdown()
    server.server_close()
