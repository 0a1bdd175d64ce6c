"""The paper's claims, each with a test on the measured curves. A NaN fails every test."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.stats import binomtest

from sb3_vac.experiments.paper.setups import Measures

# A figure's curves by name.
Curves = Mapping[str, Measures]

SIZES = (5, 55, 105)
MODEL_BASED_BETAS = (1, 10, 30, 100)
MODEL_FREE_BETAS = (20, 40, 70)

# Policy errors. A random policy's is 1 on the circle.
_NEAR_ZERO = 0.02
_SMALL = 0.1


@dataclass(frozen=True)
class Claim:
    """A statement, the test that stands for it, what was measured, and whether it passed."""

    statement: str
    test: str
    measured: str
    holds: bool
    in_paper: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "holds", bool(self.holds))


def _final(curve: Measures, measure: str = "error") -> float:
    return float(curve[measure][:, -1].mean())


def _optimal(curve: Measures) -> float:
    """The percentage of runs that end with the optimal action likeliest in every state."""
    ended_well = (curve["wrong_states"][:, -1] == 0) & np.isfinite(curve["error"][:, -1])
    return 100 * int(ended_well.sum()) / len(ended_well)


def _steps_to(curve: Measures, level: float) -> float:
    """The first mark from which the mean error stays below `level`."""
    above = np.flatnonzero(~(curve["error"].mean(axis=0) < level))
    first = above[-1] + 1 if len(above) else 0
    return float(curve["steps"][first]) if first < len(curve["steps"]) else np.inf


def _count(steps: float) -> str:
    return f"{steps:,.0f}" if np.isfinite(steps) else "never"


def _flip_leads(curves: Curves, panels: list[str]) -> Claim:
    pairs = {panel: (curves[f"{panel} flip"], curves[f"{panel} clip"]) for panel in panels}
    means = {panel: [curve["error"].mean() for curve in pair] for panel, pair in pairs.items()}
    return Claim(
        "Flip is ahead of clip.",
        "Flip's error, averaged over all steps, is lower in every panel.",
        "; ".join(f"{f:.2f} against {c:.2f} at {p}" for p, (f, c) in means.items()) + ".",
        all(flip < clip for flip, clip in means.values()),
    )


def detour(curves: Curves) -> list[Claim]:
    error, negative = curves["vanilla"]["error"], curves["vanilla"]["any_negative"]
    mean = error.mean(axis=0)
    growth = np.maximum(np.diff(error, axis=1), 0)
    linked = growth[negative[:, :-1]].sum() / growth.sum() if growth.sum() else 0.0
    return [
        Claim(
            "Vanilla's error rises before it falls.",
            f"The mean error peaks at least 10% above its start and ends below {_SMALL}.",
            f"It starts at {mean[0]:.2f}, peaks at {mean.max():.2f} and ends at {mean[-1]:.3f}.",
            mean.max() >= 1.1 * mean[0] and mean[-1] < _SMALL,
        ),
        Claim(
            "The rise goes with negative residuals, which later vanish.",
            "At least 90% of all growth in the error follows a negative residual; every run starts with "
            "one and ends without.",
            f"{linked:.1%} of the growth does. {negative[:, 0].mean():.0%} of runs start with one and "
            f"{negative[:, -1].mean():.0%} end with one.",
            bool(linked >= 0.9 and negative[:, 0].all() and not negative[:, -1].any()),
        ),
    ]


def model_based(curves: Curves) -> list[Claim]:
    claims = [_flip_leads(curves, [f"n={n} λ={ent_coef}" for ent_coef in (0, 0.1) for n in SIZES])]
    for ent_coef in (0, 0.1):
        ends = {n: [_final(curves[f"n={n} λ={ent_coef} {mode}"]) for mode in ("flip", "clip")] for n in SIZES}
        claims.append(
            Claim(
                f"With λ={ent_coef} the error goes to zero.",
                f"The final mean error is below {_NEAR_ZERO} for both methods at every n.",
                "Flip and clip: "
                + "; ".join(f"{f:.3f} and {c:.3f} at n={n}" for n, (f, c) in ends.items())
                + ".",
                all(end < _NEAR_ZERO for pair in ends.values() for end in pair),
            )
        )
    needed = {
        n: next((beta for beta in MODEL_BASED_BETAS if _optimal(curves[f"n={n} β={beta}"]) >= 90), np.inf)
        for n in SIZES
    }
    claims.append(
        Claim(
            "The β needed grows with n.",
            f"The smallest β of {MODEL_BASED_BETAS} at which 90% of flip's runs end optimal rises with n.",
            ", ".join(f"{f'β={b}' if np.isfinite(b) else 'none'} at n={n}" for n, b in needed.items()) + ".",
            all(a < b for a, b in pairwise(needed.values())),
        )
    )
    return claims


def prefactor(curves: Curves) -> list[Claim]:
    shares = {
        mode: [_optimal(curves[f"{mode} β={b}"]) for b in MODEL_FREE_BETAS] for mode in ("clip", "flip")
    }
    claims = [
        Claim(
            f"A larger β makes {mode} reach the optimal policy more often.",
            "The share of runs that end optimal never falls as β grows, and ends above its start.",
            ", ".join(f"{s:.0f}% at β={b}" for b, s in zip(MODEL_FREE_BETAS, share, strict=True)) + ".",
            share == sorted(share) and share[0] < share[-1],
        )
        for mode, share in shares.items()
    ]
    flip, clip = shares["flip"][-1], shares["clip"][-1]
    return [
        *claims,
        Claim(
            "At β=70 every run of flip converges, and not every run of clip.",
            "100% of flip's runs end optimal, and fewer of clip's.",
            f"Flip {flip:.0f}%, clip {clip:.0f}%.",
            clip < flip == 100,
        ),
    ]


def model_free(curves: Curves) -> list[Claim]:
    return [_flip_leads(curves, [f"n={n}" for n in SIZES])]


def against_npg(curves: Curves) -> list[Claim]:
    def faster(statement: str, rival: str) -> Claim:
        flip, npg = _steps_to(curves["n=5 flip"], _SMALL), _steps_to(curves[rival], _SMALL)
        return Claim(
            statement,
            f"Flip's mean error stays below {_SMALL} after fewer batches.",
            f"Flip {_count(flip)}, NPG {_count(npg)}.",
            flip < npg,
        )

    def closer(statement: str, name: str) -> Claim:
        flip, npg = curves[name], curves["n=55 NPG"]
        return Claim(
            statement,
            "Flip's final mean error is lower.",
            f"Flip {_final(flip):.3f} with {_optimal(flip):.0f}% of runs optimal; "
            f"NPG {_final(npg):.3f} with {_optimal(npg):.0f}%.",
            _final(flip) < _final(npg),
        )

    left = _final(curves["n=55 NPG"], "regularised_error")
    return [
        faster("At n=5 flip converges faster than NPG.", "n=5 NPG"),
        replace(faster("The same, with NPG's looser ε from n=55.", "n=5 NPG loose"), in_paper=False),
        Claim(
            "At n=55 NPG converges to the regularised optimum.",
            f"Its final mean distance from that policy is below {_NEAR_ZERO}.",
            f"{left:.1e}.",
            left < _NEAR_ZERO,
        ),
        closer(
            "At n=55 flip, with its printed step sizes, ends closer to the optimal policy than NPG.",
            "n=55 flip",
        ),
        replace(closer("The same, reading the schedule's min as max.", "n=55 flip max"), in_paper=False),
    ]


def borrowing(curves: Curves) -> list[Claim]:
    return [
        Claim(
            "With BFF, flip's error decays on all three noisy circles.",
            f"The final mean error is below {_SMALL} at every n.",
            "; ".join(f"{_final(c):.3f} at {name}, {_optimal(c):.0f}% optimal" for name, c in curves.items())
            + ".",
            all(_final(curve) < _SMALL for curve in curves.values()),
        )
    ]


def grid(curves: Curves) -> list[Claim]:
    share, gap = _optimal(curves["flip"]), curves["flip"]["value_gap"].mean(axis=0)
    runs = len(curves["flip"]["error"])
    low, high = binomtest(round(share * runs / 100), runs).proportion_ci()
    rise = (gap - np.minimum.accumulate(gap)).max()
    return [
        Claim(
            "98% of runs reach the optimal policy on the grid.",
            "At least 98% of runs end optimal.",
            f"{share:.0f}% (95% interval: {low:.0%} to {high:.0%}).",
            share >= 98,
        ),
        Claim(
            "The policy's value improves steadily.",
            "The mean value gap ends below 0.1%, and never climbs more than 1 point above its best so far.",
            f"It goes from {gap[0]:.1%} to {gap[-1]:.3%}, and climbs at most {100 * rise:.2f} points.",
            gap[-1] < 1e-3 and rise <= 0.01,
        ),
    ]


def second_samples(curves: Curves) -> list[Claim]:
    gaps = {rule: _final(curve, "value_gap") for rule, curve in curves.items()}
    true = gaps.pop("resample")
    return [
        Claim(
            f'At σ=2, "{rule}" is as good as a true resample.',
            "Its final mean value gap is at most 1.25 times the resample's.",
            f"{gap:.3%} against {true:.3%}, with {_optimal(curves[rule]):.0f}% of runs optimal against "
            f"{_optimal(curves['resample']):.0f}%.",
            gap <= 1.25 * true,
            in_paper=False,
        )
        for rule, gap in gaps.items()
    ]
