"""Revisions, tokens, the cache and failures, through the real Hub client."""

import pytest
from hub_server import Refusal
from huggingface_hub import constants, snapshot_download
from pushing import EVERYONE, FILES, commits, everything, same, snippet
from stand_ins import official, saved
from tiny_models import tiny

from eegheads import AutoBackbone, EEGClassifier, EEGHeadsError

pytestmark = pytest.mark.usefixtures("logged_in")


def test_a_later_push_removes_a_stale_lora_and_keeps_other_files(hub):
    model = tiny().add_lora()
    model.push_to_hub("me/model")
    hub.publish("me/model", {**hub.files("me/model"), "LICENSE": b"mine"})
    model.merged().push_to_hub("me/model")
    assert hub.files("me/model").keys() == FILES | {"LICENSE"}


def test_revisions(hub):
    first, second, third = (tiny(signal=EVERYONE.signal) for _ in range(3))
    commit = first.push_to_hub("model").rpartition("/")[2]
    second.push_to_hub("me/model")
    third.push_to_hub("me/model", revision="try/one")
    for revision, model in {commit: first, None: second, "try/one": third}.items():
        assert same(EEGClassifier.from_pretrained("me/model", revision=revision), model)
    assert snippet(hub, "me/model")["model"].labels == second.labels
    with pytest.raises(EEGHeadsError, match="no such revision"):
        EEGClassifier.from_pretrained("me/model", revision="v9")


def test_private_repositories_and_tokens(hub, monkeypatch):
    model = tiny(signal=EVERYONE.signal)
    monkeypatch.setenv("HF_TOKEN", "")
    for token in (None, "hf_wrong", hub.read_token):
        with pytest.raises(EEGHeadsError, match="refused the token"):
            model.push_to_hub("me/model", token=token)
    assert not hub.repos
    model.push_to_hub("me/model", token=hub.token, private=True)
    with pytest.raises(EEGHeadsError, match="refused the token"):
        model.push_to_hub("me/model", token=hub.read_token)
    with pytest.raises(EEGHeadsError, match="if it is private, log in"):
        EEGClassifier.from_pretrained("me/model")
    monkeypatch.setenv("HF_TOKEN", hub.read_token)
    with pytest.raises(EEGHeadsError, match="if it is private, log in"):
        EEGClassifier.from_pretrained("me/model", token=False)
    assert same(EEGClassifier.from_pretrained("me/model"), model)
    assert hub.token.encode() not in everything(hub)


def test_a_private_push_does_not_go_into_a_public_repository(hub):
    tiny().push_to_hub("me/model")
    with pytest.raises(EEGHeadsError, match="exists and is public"):
        tiny().push_to_hub("me/model", private=True)
    assert commits(hub, "me/model") == 1


def test_the_cache_and_offline_mode(hub, tmp_path, monkeypatch):
    def downloads(**options):
        hub.requests.clear()
        assert same(EEGClassifier.from_pretrained("me/head", **options), model)
        return sum(method == "GET" and "/resolve/" in path for method, path in hub.requests)

    model = tiny(signal=EVERYONE.signal)
    model.backbone.push_to_hub("me/backbone")
    model.head.push_to_hub("me/head")
    assert [downloads(), downloads(), downloads(force_download=True), downloads(cache_dir=tmp_path)] == [4, 0, 4, 4]
    assert downloads(local_files_only=True) == 0 and not hub.requests
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert downloads() == 0
    with pytest.raises(EEGHeadsError, match="offline"):
        EEGClassifier.from_pretrained("me/head", cache_dir=tmp_path / "empty")
    with pytest.raises(EEGHeadsError, match="offline mode is on"):
        model.push_to_hub("me/model")
    assert not hub.requests


def test_a_missing_repository_and_a_bad_name(hub, cli, tmp_path):
    with pytest.raises(FileNotFoundError, match="me/nothing is neither a folder here nor a repository"):
        EEGClassifier.from_pretrained("me/nothing")
    tiny().save_pretrained(tmp_path)
    assert "not a Hub id" in cli("push", tmp_path, "a/b/c", status=2).stderr
    assert "refused the token" in cli("push", tmp_path, "them/model", status=2).stderr


@pytest.mark.parametrize("step", ["/repos/create", "/preupload/", "/lfs/", "/commit/"])
def test_a_server_error_during_a_push_leaves_the_old_model(step, hub):
    old = tiny(signal=EVERYONE.signal)
    old.push_to_hub("me/model")
    hub.fault, hub.fault_on = 500, step
    with pytest.raises(EEGHeadsError, match=r"Could not push to me/model.*server error \(500\)"):
        tiny().push_to_hub("me/model")
    hub.fault = None
    assert commits(hub, "me/model") == 1 and same(EEGClassifier.from_pretrained("me/model"), old)


@pytest.mark.parametrize("file", ["config.json", "model.safetensors"])
@pytest.mark.parametrize(("fault", "message"), [(503, r"server error \(503\)"), ("cut", "Check the connection")])
def test_a_failed_download_is_named_and_the_next_one_works(file, fault, message, hub):
    model = tiny(signal=EVERYONE.signal)
    model.push_to_hub("me/model")
    hub.fault, hub.fault_on = fault, file
    with pytest.raises(EEGHeadsError, match=f"Could not download me/model.*{message}"):
        EEGClassifier.from_pretrained("me/model")
    hub.fault = None
    assert same(EEGClassifier.from_pretrained("me/model"), model)


REFUSALS = [
    (400, "That name is reserved", "Correct what it names"),
    (402, "Payment is overdue", "plan and billing"),
    (403, "Private repository storage limit reached", "Free some of the account's storage"),
    (403, "This token may only read", "refused the token"),
    (429, "You have used your quota of requests", "Wait a few minutes"),
    (503, "Down for maintenance", "Try again later"),
]


@pytest.mark.parametrize("step", ["/repos/create", "/preupload/", "/objects/batch", "/lfs/", "/commit/", "/resolve/"])
def test_the_servers_reason_is_passed_on_with_advice_that_fits(step, hub):
    model = tiny()
    for number, (status, reason, advice) in enumerate(REFUSALS):
        hub.fault, hub.fault_on = Refusal(status, reason), step
        with pytest.raises(EEGHeadsError, match=f"{status}.*{reason}.*{advice}") as caught:
            model.push_to_hub(f"me/model{number}")
            EEGClassifier.from_pretrained(f"me/model{number}")
        assert "connection" not in str(caught.value)
        assert ("refused the token" in str(caught.value)) == (advice == "refused the token")


def test_a_full_quota_inside_a_good_answer(hub):
    hub.full = True
    with pytest.raises(EEGHeadsError, match=r"Storage quota exceeded.*Free some"):
        tiny().push_to_hub("me/model")


def test_a_gated_repository_is_not_called_missing(hub):
    hub.fault = Refusal(403, "GatedRepo", {"X-Error-Message": "Your request is awaiting review"})
    with pytest.raises(EEGHeadsError, match=r"gated: Your request is awaiting review\. Ask for access"):
        EEGClassifier.from_pretrained("lab/model")


def test_a_rejected_card_creates_no_repository(hub):
    with pytest.raises(EEGHeadsError, match=r'"license" must be one of.*rejected the model card'):
        tiny().push_to_hub("me/model", license="mine")
    assert not hub.repos and hub.requests == [("POST", "/api/validate-yaml")]


@pytest.mark.parametrize("name", ["me/hands.pt", "me/hands.safetensors"])
def test_a_repository_named_like_a_checkpoint(name, hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match=f"no checkpoint {name} here.*Check the name"):
        EEGClassifier.from_pretrained(name)
    model = tiny(signal=EVERYONE.signal)
    model.backbone.push_to_hub(name)
    model.head.push_to_hub("me/head.bin")
    assert same(EEGClassifier.from_pretrained("me/head.bin"), model)
    assert AutoBackbone.from_pretrained(name).fingerprint() == model.backbone.fingerprint()
    (tmp_path / "me").mkdir()  # now it is a slip in a file's name, and no stranger's weights may stand in
    hub.requests.clear()
    with pytest.raises(FileNotFoundError, match="Check the path"):
        AutoBackbone.from_pretrained(name)
    assert not hub.requests


def test_a_snapshot_without_a_config_loads_offline(hub, tmp_path, monkeypatch):
    def origin(**options):
        return AutoBackbone.from_pretrained("lab/base", EVERYONE.signal, **options).origin["revision"]

    commit = hub.publish("lab/base", {"tuned.ckpt": saved(official("cbramod"), tmp_path / "a.pth").read_bytes()})
    snapshot_download("lab/base")
    hub.fault = 503
    assert origin() == commit
    hub.requests.clear()
    assert origin(local_files_only=True) == origin(local_files_only=True, revision=commit) == commit
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert origin() == commit and not hub.requests
