"""The part of `Model` that concerns people and their sessions."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Self

from eegheads.data.trials import Trials
from eegheads.errors import EEGHeadsError, listing
from eegheads.hub.download import fetch_saved
from eegheads.hub.format import Saved
from eegheads.hub.saveable import Snapshot
from eegheads.models.adaptive import Adaptation
from eegheads.models.auto import rebuilding


class PeopleMethods:
    """Meet, save and forget people. Single models and blends each write what raises `NotImplementedError` here."""

    @property
    def members(self) -> Sequence[Any]:
        raise NotImplementedError

    @property
    def adaptive(self) -> bool:
        """Whether the model keeps statistics for each domain."""
        return any(member.adaptive for member in self.members)

    @property
    def subjects(self) -> list[str]:
        """The people who have weights or statistics of their own here."""
        return sorted({name for member in self.members for name in member.subjects})

    @property
    def known_domains(self) -> set[str]:
        """The domains that have statistics of their own here, each as "subject/session"."""
        return {name for member in self.members for name in member.known_domains}

    def new_domains(self, trials: Trials) -> list[str]:
        """The domains that the model would have to adapt to.

        Args:
            trials: Trials of any people.

        Returns:
            The sorted names of those of their domains that lack statistics here; none if the model is not `adaptive`.
        """
        return sorted({name for member in self.members for name in member.new_domains(trials)})

    def adapt(self, trials: Trials) -> Self:
        """Fit and keep what new people and sessions need: their alignment, moments and features of rest.

        It reads no label, and leaves the people and sessions that the model knows alone. If there is nothing to fit, a
        notice says so. To learn from a person's labels, use `fit_subject`.

        Args:
            trials: Trials of the newcomers. A session needs at least four, and a hypernetwork needs `trials.rest`.

        Returns:
            This model, changed in place.
        """
        raise NotImplementedError

    def meet(self, trials: Trials) -> list[str]:
        """Fit and keep what `adapt` does, but raise no error where rest is missing, and say who was added.

        Args:
            trials: Trials of the newcomers. Their labels are not read.

        Returns:
            The names of the subjects and domains that were added.
        """
        raise NotImplementedError

    def visiting(self, trials: Trials, adaptation: Adaptation | None = None) -> AbstractContextManager[list[str]]:
        """Adapt to whoever is new for the length of a `with` block, and then forget them again.

        Args:
            trials: Trials of the visitors. Their labels are not read.
            adaptation: With "none", no statistics are fitted for new domains. The default is `model.adaptation`.

        Returns:
            A context manager that gives the names of the domains that were fitted.
        """
        raise NotImplementedError

    def update(self, trials: Trials) -> None:
        """Fold more trials into the running statistics of their domains, whether those are known or new.

        Args:
            trials: The trials. Their labels are not read.
        """
        raise NotImplementedError

    def align_to(self, trials: Trials, domains: Sequence[str]) -> None:
        """Fold trials into the statistics of the input alignment. A model without alignment does nothing.

        Args:
            trials: The trials. Their labels are not read.
            domains: Which of their domains to use, each as "subject/session".
        """
        raise NotImplementedError

    def require_subject(self, subject: str) -> None:
        """Raise an error that lists the known people, unless this one is among them.

        Args:
            subject: A name that should be in `subjects`.
        """
        if subject not in self.subjects:
            raise EEGHeadsError(f"The model knows no subject {subject!r}. It knows: {listing(self.subjects)}.")

    def remove_subject(self, subject: str) -> None:
        """Forget one person's own weights, calibration and statistics. What they taught the shared weights stays.

        Args:
            subject: A name from `subjects`.
        """
        raise NotImplementedError

    def add_adapter(self, name: str, **options: Any) -> Self:
        """Give each subject weights of their own. A fresh adapter changes no answer.

        Args:
            name: An adapter such as "subject-lora", a preset such as "subject-lora-small", or a preset's .toml file.
            **options: The adapter's options, such as `rank`.

        Returns:
            This model, changed in place. In a blend, each member gets an adapter.
        """
        raise NotImplementedError

    def subject_adapter(self, subject: str) -> Snapshot:
        """Take out all that belongs to one person: their weights, calibration and the statistics of their sessions.

        Args:
            subject: A name from `subjects`.

        Returns:
            A copy that has `save_pretrained` and `push_to_hub`. `load_subject` reads it back.
        """
        self.require_subject(subject)
        return Snapshot(self._subject_to_saved(subject))

    def _subject_to_saved(self, subject: str) -> Saved:
        raise NotImplementedError

    def load_subject(self, source: str | Path, **hub: Any) -> str:
        """Add a person whom `subject_adapter` saved. It must have come from a model with the same shared weights.

        Args:
            source: A folder or a Hub id.
            **hub: As in `from_pretrained`.

        Returns:
            The person's name. Their trials must carry that name to get their weights.
        """
        saved = fetch_saved(source, **hub)
        if saved.config["kind"] != "subject":
            raise EEGHeadsError(
                f"{source} holds a {saved.config['kind']}, not one person's adapter. Use from_pretrained."
            )
        with rebuilding(source, saved):
            parts = saved.members()
        if len(parts) != len(self.members):
            raise EEGHeadsError(
                f"The adapter in {source} was made in a model of {len(parts)} members, and this one has "
                f"{len(self.members)}. Load the model that it came from."
            )
        for member, part in zip(self.members, parts, strict=True):  # all are checked before any changes
            member._check_subject(part, source)
        for member, part in zip(self.members, parts, strict=True):
            member._take_subject(part, source)
        return str(parts[0].config["subject"])

    def _check_subject(self, saved: Saved, source: object) -> None:
        raise NotImplementedError

    def _take_subject(self, saved: Saved, source: object) -> None:
        raise NotImplementedError

    def merged(self, subject: str | None = None) -> Self:
        """A plain copy, with any shared LoRA and one person's adapter folded into the ordinary weights.

        Args:
            subject: Whose weights and calibration to fold in; everyone else is then removed from the copy. With None,
                the copy gets the weights that serve a stranger.

        Returns:
            The copy, in evaluation mode. This model does not change.
        """
        raise NotImplementedError
