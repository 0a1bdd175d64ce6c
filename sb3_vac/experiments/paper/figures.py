"""The figures: their curves, settings and panels. Numbered as in the paper; 8 is an addition."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from sb3_vac.experiments.paper import claims
from sb3_vac.experiments.paper.claims import MODEL_BASED_BETAS, MODEL_FREE_BETAS, SIZES, Claim, Curves
from sb3_vac.experiments.paper.setups import ModelBased, ModelFree, NaturalGradient, PaperTask, Setup
from sb3_vac.experiments.paper.walk_kernels import SECOND_SAMPLES


@dataclass(frozen=True)
class Line:
    """A curve in a panel."""

    curve: str
    label: str
    colour: str
    measure: str = "error"
    dashed: bool = False


@dataclass(frozen=True)
class Panel:
    title: str
    lines: list[Line]
    shows_runs: bool = True
    logarithmic: bool = False


@dataclass(frozen=True)
class Figure:
    """`setups` names the curves, `rows` lays them out and `judge` tests the claims on them."""

    title: str
    caption: str
    setups: dict[str, Setup]
    rows: list[list[Panel]]
    judge: Callable[[Curves], list[Claim]]


# Okabe and Ito's palette, which survives colour blindness.
_BLACK, _RED, _BLUE, _GREEN, _ORANGE = "#000000", "#D55E00", "#0072B2", "#009E73", "#E69F00"
_SKY = "#56B4E9"
_MODES = {"clip": _BLACK, "flip": _RED}

# Algorithm 2 on each circle. The paper's critic step of 30/β overflows at n=5.
_CIRCLES = {
    5: ModelFree(task=PaperTask((5,)), beta=10, critic_step=2, steps=3000),
    55: ModelFree(task=PaperTask((55,)), beta=70, steps=10_000),
    105: ModelFree(task=PaperTask((105,)), beta=70, steps=20_000),
}


def _clip_and_flip(name: str, title: str) -> Panel:
    return Panel(title, [Line(f"{name} {mode}", mode, colour) for mode, colour in _MODES.items()])


def _by_beta(name: str, betas: tuple[int, ...]) -> list[Line]:
    colours = (_BLACK, _ORANGE, _BLUE, _GREEN)
    return [Line(f"{name} β={beta}", f"β={beta}", colours[i]) for i, beta in enumerate(betas)]


def _detour() -> Figure:
    error = Line("vanilla", "policy error", _RED)
    negative = Line("vanilla", "runs with a negative residual", _BLUE, "any_negative")
    return Figure(
        "Vanilla's detour",
        "Algorithm 1 without clipping or flipping, on the circle with n=5, β=10 and λ=0.",
        {"vanilla": ModelBased(task=PaperTask((5,)), mode="vanilla", beta=10, ent_coef=0.0, steps=1200)},
        [[Panel("Error", [error]), Panel("Residuals", [negative]), Panel("Both", [error, negative], False)]],
        claims.detour,
    )


def _model_based() -> Figure:
    setups: dict[str, Setup] = {}
    rows: list[list[Panel]] = [[], [], []]
    for n, beta, steps in zip(SIZES, (10, 100, 1000), (2000, 15_000, 50_000), strict=True):
        base = ModelBased(task=PaperTask((n,)), mode="flip", beta=beta, ent_coef=0.0, steps=steps)
        for row, ent_coef in enumerate((0, 0.1)):
            name = f"n={n} λ={ent_coef}"
            setups |= {f"{name} {m}": replace(base, mode=m, ent_coef=float(ent_coef)) for m in _MODES}
            rows[row].append(_clip_and_flip(name, f"n={n}, β={beta}, λ={ent_coef}"))
        setups |= {f"n={n} β={b}": replace(base, beta=b, steps=min(steps, 10_000)) for b in MODEL_BASED_BETAS}
        rows[2].append(Panel(f"n={n}, flip, λ=0", _by_beta(f"n={n}", MODEL_BASED_BETAS)))
    return Figure(
        "Clip and flip, with a model",
        "Algorithm 1 on the circle. The last row is an addition: it varies β, to find how large it must be.",
        setups,
        rows,
        claims.model_based,
    )


def _prefactor() -> Figure:
    return Figure(
        "The effect of beta, without a model",
        "Algorithm 2 on the circle with n=55 and λ=0.1.",
        {f"{m} β={b}": replace(_CIRCLES[55], mode=m, beta=b) for m in _MODES for b in MODEL_FREE_BETAS},
        [[Panel(mode, _by_beta(mode, MODEL_FREE_BETAS)) for mode in _MODES]],
        claims.prefactor,
    )


def _model_free() -> Figure:
    return Figure(
        "Clip and flip, without a model",
        "Algorithm 2 on the circle with λ=0.1.",
        {f"n={n} {mode}": replace(base, mode=mode) for n, base in _CIRCLES.items() for mode in _MODES},
        [[_clip_and_flip(f"n={n}", f"n={n}, β={base.beta}") for n, base in _CIRCLES.items()]],
        claims.model_free,
    )


def _against_npg() -> Figure:
    small_npg = NaturalGradient(task=PaperTask((5,)), tolerance=2e-4, critic_rate=4, steps=2000)
    large_flip = ModelFree(task=PaperTask((55,)), beta=80, actor_step=30, decay="min", steps=10_000)
    small = [
        Line("n=5 NPG", "NPG", _BLUE),
        Line("n=5 NPG loose", "NPG, ε=0.02", _GREEN, dashed=True),
        Line("n=5 flip", "flip", _RED),
    ]
    large = [
        Line("n=55 NPG", "NPG", _BLUE),
        Line("n=55 flip", "flip", _RED),
        Line("n=55 flip max", "flip, max for min", _ORANGE, dashed=True),
    ]
    return Figure(
        "Flip and NPG",
        "Both on the circle with λ=0.1, with the paper's settings. "
        "Each also gets one variant (green and yellow). A step is one batch for both.",
        {
            "n=5 NPG": small_npg,
            "n=5 NPG loose": replace(small_npg, tolerance=2e-2),
            "n=5 flip": ModelFree(task=PaperTask((5,)), beta=1, critic_step=2, actor_step=1, steps=2000),
            "n=55 NPG": NaturalGradient(task=PaperTask((55,)), tolerance=2e-2, critic_rate=30, steps=10_000),
            "n=55 flip": large_flip,
            "n=55 flip max": replace(large_flip, decay="max"),
        },
        [[Panel("n=5", small), Panel("n=55", large)]],
        claims.against_npg,
    )


def _borrowing() -> Figure:
    setups: dict[str, Setup] = {
        f"n={n} σ={sigma}": replace(_CIRCLES[n], task=PaperTask((n,), sigma), second_sample="bff")
        for n, sigma in zip(SIZES, (1, 0.5, 0.1), strict=True)
    }
    return Figure(
        "BFF on noisy circles",
        "Flip with the settings of figure 4, and a second sample borrowed from the future.",
        setups,
        [[Panel(name.replace(" ", ", "), [Line(name, "flip", _RED)]) for name in setups]],
        claims.borrowing,
    )


def _grid() -> Figure:
    setup = ModelFree(
        task=PaperTask((7, 7), 0.1),
        beta=30,
        actor_step=30,
        ent_coef=0.0,
        second_sample="bff",
        steps=10_000,
        measures_values=True,
    )
    line = Line("flip", "flip", _RED)
    return Figure(
        "The grid",
        "Flip with BFF on the 7×7 grid, with σ=0.1, β=30 and λ=0.",
        {"flip": setup},
        [[Panel("Policy", [line]), Panel("Value", [replace(line, measure="value_gap")], logarithmic=True)]],
        claims.grid,
    )


def _second_samples() -> Figure:
    base = replace(_CIRCLES[55], task=PaperTask((55,), 2), measures_values=True)
    colours = (_ORANGE, _RED, _GREEN, _SKY, _BLACK)
    lines = [Line(r, r, c, dashed=r == "resample") for r, c in zip(SECOND_SAMPLES, colours, strict=True)]
    gaps = [replace(line, measure="value_gap") for line in lines]
    return Figure(
        "Second samples on a very noisy circle",
        "Not in the paper. Flip with the settings of figure 4 at n=55 and σ=2. "
        "The resample is a second draw from the true dynamics. All rules see the same trajectories.",
        {rule: replace(base, second_sample=rule) for rule in SECOND_SAMPLES},
        [[Panel("Policy", lines), Panel("Value", gaps, logarithmic=True)]],
        claims.second_samples,
    )


FIGURES = {
    1: _detour(),
    2: _model_based(),
    3: _prefactor(),
    4: _model_free(),
    5: _against_npg(),
    6: _borrowing(),
    7: _grid(),
    8: _second_samples(),
}
