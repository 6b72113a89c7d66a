"""Channel names: one spelling for each electrode, and matching by name."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from eegheads.errors import EEGHeadsError, listing, notice

_REGIONS = "Fp AFp AF AFF F FFC FFT FC FT FCC FTT CFC C T CCP TTP CP TP CPP TPP P PPO PO POO O OI I CB N A M"
_SPELLING = {region.upper(): region for region in _REGIONS.split()}
_ELECTRODE = re.compile(rf"({'|'.join(_SPELLING)})(Z|10|[1-9])(H?)")
_PREFIX = re.compile(r"^(EEG|POL|RAW)[\s_.:-]+", re.IGNORECASE)
_REFERENCE = re.compile(r"[\s_:-]+(REF\d?|LE|AR|AV|AVG|CAR|AVE|A1A2|A12|M1M2|G2)$", re.IGNORECASE)
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
# What a name says that a channel is, whatever the file calls it. Searched in the lower-case name, in this order.
_KINDS = {
    "time": (
        r"timestamp|^(unix|lsl|device|elapsed|sample|system|date)?[ _]?(times?|seconds|secs?)($|[^a-z])"
        r"|^(t|ms)($|[ _]?[(\[]|_m?s$)"
    ),
    "marker detail": r"^(marker|event|stim|trig).*(date|duration|time|index|onset|latency|count)|^markertype",
    "stim": (
        r"^(status|sti\s?\d+|stim|trig|trg|marker|mkr|event|label|class$|target$|condition|eye_?(detection|state))"
    ),
    "state": (
        r"(?<![a-z])(states?|stage|phase|task|cue|cond|category|group|class(es)?|labels?|targets?|condition|stimulus"
        r"|marker|trigger|event|code|tag|annotation|activity|emotion|diagnosis|trial[ _]?type)(?![a-z])"
    ),
    "counter": (
        r"^(sampl[ei]|sfreq|index|packet|package|epoch|unnamed|subj|participant|patient|session|trial)|counter"
        r"|^(run|id|idx|cnt|count|seq|sequence|frame|row|block|sub|ses|visit|person|user)($|[ _.]?(id|n[a-z]*)$)"
    ),
    "eog": (r"eog|(?<![a-z])([lr]oc|eye|luc|rlc|[hv]eo[lrud]?|[lr]heo|gaze|pupil|blink)(?![a-z])|^e[12][-:][am][12]$"),
    "ecg": r"e[ck]g|^(ibi|pulse|plet|ppg|heart|bvp|(hr|hrv|bpm)$)",
    "emg": r"emg|(?<![a-z])(chin|leg|tibia)",
    "motion": (
        r"^(acc|gyr|magn|mot\.|motion|quat|[xyz]_dir|position|imu|orient|euler)|^(ang|lin|mag)?[ _]?[agm]?[xyz]$"
        r"|(?<![a-z])(pitch|roll|yaw|acc|accel|gyro)(?![a-z])|^q[0wxyz]$"
    ),
    "note": r"^(elements|comments?|notes?|remarks?|date)$",
    "spacer": r"^[-._ ]*$|^[-._]+\d+$|^(spacer|empty|blank|unused|dummy|none|null|n/?[ac])[-_ ]?\d*$",
    "other": (
        r"(?<![a-z])(aux|s[ap]o2|etco2|resp|airflow|flow|thor|abd|chest|snore|nasal|therm|temp|gsr|eda|photic|bursts"
        r"|suppr|batt|hsi|cq|dc\s?\d|not used|other|digital|analog|annotations|headband|contact|resist|rssi|breath"
        r"|(imp|impedance|vns|misc|sync|cms|drl|bat|rt|age|sex|gender|valid|correct|score)(?![a-z]))|\$"
        r"|interpolat|quality|battery|delta|theta|alpha|beta|gamma|saturation|poor_?signal|signal_?strength"
        r"|^(eq|pow|pm|mc|fe)\.|^(rawcq|erg\d|optics|validation|mellow|concentration|attention|meditation|fw[bc]|dt$)"
    ),
}
# The highest number of a 10-05 site in each row that caps also use as the letter of a numbered bank.
_LAST_SITE = {"A": 2, "M": 2, "N": 2, "I": 2, "C": 6, "B": 0, "D": 0, "F": 12, "T": 12, "P": 12, "O": 10}
_IN_A_BANK = re.compile(r"([A-Z])(\d+)")


def kind_of(name: str) -> str:
    """ "eeg" for an electrode, and for any name that says nothing else."""
    if all(map(electrode, standard_name(name).split("-"))):
        return "eeg"
    bare = _PREFIX.sub("", name.strip()).lower()
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, bare)), "eeg")


def renamed(names: Sequence[str], rename: Mapping[str, str] | None) -> list[str]:
    new = {standard_name(old).lower(): name for old, name in (rename or {}).items()}
    return [new.get(standard_name(name).lower(), name) for name in names]


def select_channels(
    names: Sequence[str],
    declared: Sequence[str],
    where: str,
    rename: Mapping[str, str] | None = None,
    keep: Sequence[str] | None = None,
) -> tuple[list[int], list[str], dict[str, str]]:
    """The positions and standard names of the channels that hold signal, and what each of the others is."""
    names = renamed(names, rename)
    kinds = [kind_of(name) if kind == "eeg" else kind for name, kind in zip(names, declared, strict=True)]
    picks = [index for index, kind in enumerate(kinds) if kind == "eeg"]
    if keep:
        picks = match_channels(standard_names(keep, "--channels"), list(map(standard_name, names)), where)
    if not picks:
        raise EEGHeadsError(f"{where} has no good EEG channel among {listing(names)}. Name some with --channels.")
    external = [names[index] for index in picks if re.fullmatch(r"EXG ?[1-8]", names[index])]
    if external and not keep and len(picks) - len(external) >= 16:
        notice(
            f"Read {listing(external)} as EEG. If these external leads were on the eyes or muscles, give --channels."
        )
    dropped = {} if keep else {names[index]: kind for index, kind in enumerate(kinds) if kind != "eeg"}
    return picks, standard_names([names[index] for index in picks], where), dropped


def electrode(name: str) -> str | None:
    """The standard spelling of a 10-05 electrode, or None where `name` is not one."""
    match = _ELECTRODE.fullmatch(name.strip(" .").upper())
    return _SPELLING[match[1]] + (match[2] + match[3]).lower() if match else None


def standard_name(name: str) -> str:
    """`EEG FP1-REF` gives `Fp1` and `fp1-f7` gives `Fp1-F7`. A name that is no electrode or pair stays as it is."""
    bare = _REFERENCE.sub("", _PREFIX.sub("", name.strip(" .\x00")))
    sites = [electrode(_PREFIX.sub("", part.strip())) for part in re.split("[-:]", bare)]
    return "-".join(filter(None, sites)) if all(sites) and len(sites) <= 2 else name.strip()


def standard_names(names: Sequence[str], where: str) -> list[str]:
    spelled = [standard_name(str(name)) for name in names]
    repeated = [name for name, count in Counter(spelled).items() if count > 1]
    if repeated:
        raise EEGHeadsError(f"{where} has duplicate channel names: {listing(repeated)}. Rename or drop one of each.")
    return spelled


def modern_name(name: str) -> str:
    """T3, T4, T5 and T6 are the sites now called T7, T8, P7 and P8."""
    return "-".join(_OLD_NAMES.get(part, part) for part in name.split("-"))


def false_sites(names: Sequence[str]) -> list[str]:
    """The names that only look like 10-20 sites, as C3 does in a cap that is numbered from A1 to D32."""
    parts = {part for name in names for part in name.split("-")}
    numbered = {part: match for part in parts if (match := _IN_A_BANK.fullmatch(_PREFIX.sub("", part).upper()))}
    banks = {m[1] for m in numbered.values() if int(m[2]) > _LAST_SITE.get(m[1], 999) and f"{m[1]}z" not in parts}
    sites = set(filter(electrode, parts))
    if banks & set("ABD") and all(re.fullmatch(r"[ACF]\d+", site) for site in sites):
        banks |= set("ACF")
    false = {part for part in sites if part in numbered and numbered[part][1] in banks}
    if sites - false == {"Cz"} and len(numbered) >= 32:  # the reference of a numbered net, which is flat
        false.add("Cz")
    return [name for name in names if false.intersection(name.split("-"))]


def true_sites(names: Sequence[str]) -> list[str]:
    """The names that may be taken at their word, for whatever places electrodes by name. Others get a notice."""
    if false := false_sites(names):
        notice(
            f"{listing(false)}: not taken for 10-20 sites, because the cap is numbered, as in BioSemi's ABC layout or "
            "an EGI net. To place its electrodes, give their 10-20 names with --rename and keep those with --channels."
        )
    return [name for name in names if name not in false]


def match_channels(wanted: Sequence[str], available: Sequence[str], where: str = "The data") -> list[int]:
    """The position in `available` of each channel of `wanted`."""
    position = {name: index for index, name in enumerate(available)}
    same_site = {modern_name(name): index for name, index in position.items() if name not in wanted}
    missing = [name for name in wanted if name not in position and modern_name(name) not in same_site]
    if missing:
        raise EEGHeadsError(
            f"{where} lacks the channels {listing(missing)} (it has {listing(available, 30)}). "
            "Give data with those channels, or fit a model without them."
        )
    if mistaken := sorted(set(false_sites(available)).intersection(wanted).difference(false_sites(wanted))):
        notice(
            f"{where} has a numbered cap, as in BioSemi's ABC layout or an EGI net, so its {listing(mistaken)} may "
            "not lie at the 10-20 sites of those names. Check them, and rename them with --rename if they do not."
        )
    respelled = [f"{available[same_site[modern_name(name)]]} as {name}" for name in wanted if name not in position]
    if respelled:
        notice(f"Reading {listing(respelled)}: these are old and new names of the same sites.")
    return [position[name] if name in position else same_site[modern_name(name)] for name in wanted]
