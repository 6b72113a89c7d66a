import os
import subprocess
import sys
from pathlib import Path

# Set before the Hub client is imported. Tests that download switch this off for their own loopback server.
os.environ["HF_HUB_OFFLINE"] = "1"
# Two workers that each start a pool of BLAS threads spend half of their time waiting for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings
from typer.testing import CliRunner

from eegheads.cli import app
from eegheads.data.simulate import simulate

pytest_plugins = ["hub_server", "pushing"]

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    """Real recordings and reference outputs, kept beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def chronos():
    """The folder of the real chronos-bolt-tiny. Another process downloads it, so that this one stays offline."""
    code = (
        "from huggingface_hub import hf_hub_download as get\n"
        "for name in ('config.json', 'model.safetensors'): print(get('amazon/chronos-bolt-tiny', name))"
    )
    online = os.environ | {"HF_HUB_OFFLINE": "0"}
    done = subprocess.run([sys.executable, "-c", code], env=online, capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"amazon/chronos-bolt-tiny cannot be downloaded: {done.stderr.splitlines()[-1]}")
    return Path(done.stdout.splitlines()[-1]).parent


@pytest.fixture(scope="session")
def trials():
    return simulate(subjects=6, trials_each=16, seconds=1.0, sfreq=100.0, effect=0.8)


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process and check its exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
