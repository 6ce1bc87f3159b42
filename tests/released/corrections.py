"""The recorded calls whose answers were corrected, each with the changelog's words for why.

The releases' own answers are never rewritten. `corrected.json` holds the right ones, written by
``python -m tests.released.corrections``.
"""

from tests.released import calls, calls_0_2

ANSWERS = calls.ANSWERS.with_name("corrected.json")
RELEASES = {"0.1.0": calls, "0.2.0": calls_0_2}
CALLS = {
    f"{version} {name}": call
    for version, release in RELEASES.items()
    for name, call in release.CALLS.items()
}

_DEFAULTS = [
    "alasso",
    "groups",
    "sample_only",
    "its lam again",
    "three arms",
    "sparse",
    "risk",
    "frequencies",
]
RIDGE = ["0.2.0 default", *(f"0.2.0 default, {name}" for name in _DEFAULTS)]
_CENSORED = ["default, risk", "risk", "other cause", "rmst", "risk, bootstrap"]
_CENSORED += ["frequencies, risk", "saved risk"]
_LEVELS = ["default, binomial", "default, alasso", "default, three arms", "census", "small census"]
_LEVELS += ["sampled census", "three arms", "three-valued query"]
# These corrections change only the diagnostics in `DIAGNOSTIC_COLUMNS`.
DIAGNOSTICS = {
    "left out the censoring weights": [f"0.2.0 {name}" for name in _CENSORED],
    "left out reference levels": [
        *(f"0.1.0 {name}" for name in ("other folds", "no penalty", "bootstrap")),
        *(f"0.2.0 {name}" for name in _LEVELS),
    ],
}
DIAGNOSTIC_COLUMNS = ["top1_share", "top5_share", "max_smd_after"]
REASONS = {
    "kept a ridge on the outcome models": RIDGE,
    "shrank them toward the overall effect": [
        "0.1.0 subgroups",
        "0.2.0 projection",
        "0.2.0 subgroups of arms",
        "0.2.0 subgroups of frequencies",
        "0.2.0 pooled",
    ],
    **DIAGNOSTICS,
}

if __name__ == "__main__":
    ANSWERS.unlink(missing_ok=True)
    calls.record({name: CALLS[name] for names in REASONS.values() for name in names}, ANSWERS)
