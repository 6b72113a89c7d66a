"""Commands that move results about."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from eegheads.cli import arguments as a
from eegheads.cli.app import app
from eegheads.cli.training import finish


@app.command()
def push(
    model: a.Model,
    repo: Annotated[str, Argument(metavar="REPO", help="A Hub id, owner/name.")],
    part: Annotated[str | None, Option(metavar="backbone|head|lora|adapter", help="Send this part alone.")] = None,
    subject: Annotated[str | None, Option(metavar="NAME", help="Send this person's adapter alone.")] = None,
    include_people: Annotated[bool, Option("--include-people", help="Also send what describes people.")] = False,
    private: Annotated[bool, Option("--private", help="Create the repository as private.")] = False,
    revision: Annotated[str | None, Option(help="The branch to push to.")] = None,
    token: Annotated[str | None, Option(help="A Hub token; by default that of `hf auth login`.")] = None,
    license: Annotated[str | None, Option(help="A Hub licence id, such as mit or cc-by-4.0.")] = None,
    message: Annotated[str | None, Option(help="The commit message.")] = None,
    have_permission: Annotated[
        bool, Option("--have-permission", help="State that you may send what the backbone's licence forbids sharing.")
    ] = False,
) -> None:
    """Upload a saved model or part to the Hugging Face Hub, in one commit."""
    from eegheads.models.extract import saved_piece

    url = saved_piece(model, part, subject).push_to_hub(
        repo,
        include_people=include_people,
        private=private or None,
        revision=revision,
        token=token,
        license=license,
        commit_message=message,
        have_permission=have_permission,
    )
    print(f"Pushed {url}")


@app.command()
def merge(
    runs: Annotated[list[Path], Argument(metavar="DIR...", help="What `fit --fold` or `fit --seed` wrote.")],
    out: a.Out,
    overwrite: a.Overwrite = False,
) -> None:
    """Join folds and seeds that ran as separate jobs."""
    a.claim(out, overwrite)
    from eegheads.evaluation.merging import merge_runs

    finish(merge_runs(runs), out)
