"""Every verdict must follow the data, both ways."""

import numpy as np
import pytest

from sb3_vac.experiments.paper import claims
from sb3_vac.experiments.paper.figures import FIGURES


def curve(error=(1, 0.5, 0), optimal=100, **others):
    """100 like runs, of which `optimal` end optimal."""
    measures = {name: np.tile(values, (100, 1)) for name, values in {"error": error, **others}.items()}
    wrong = np.tile(np.arange(100)[:, None] >= optimal, len(error))
    return {**measures, "wrong_states": wrong.astype(int), "steps": 10 * np.arange(len(error))}


def verdicts(number, curves):
    assert curves.keys() == FIGURES[number].setups.keys()
    return [claim.holds for claim in FIGURES[number].judge(curves)]


SLOW, STUCK = (1, 0.9, 0), (1, 0.4, 0.3)


def as_claimed(number):
    curves = {name: curve(SLOW if "clip" in name else (1, 0.5, 0)) for name in FIGURES[number].setups}
    if number == 1:
        curves["vanilla"] = curve((1, 1.5, 0), any_negative=(True, False, False))
    if number == 2:
        curves |= {name: curve(optimal=0) for name in ("n=55 β=1", "n=105 β=1", "n=105 β=10")}
    if number == 3:
        curves = {name: curve(optimal=int(name[-2:]) + 30 * ("flip" in name)) for name in curves}
    if number == 5:
        curves["n=5 flip"] = curve((1, 0, 0))
        curves["n=55 NPG"] = curve((1, 0.5, 0.07), regularised_error=(1, 0.4, 0))
    if number in (7, 8):
        curves = {name: curve(optimal=98, value_gap=(0.3, 0.1, 1e-4)) for name in curves}
    return curves


@pytest.mark.parametrize("number", FIGURES)
def test_claims_hold_on_curves_as_the_paper_describes_them(number):
    assert all(verdicts(number, as_claimed(number)))


@pytest.mark.parametrize(
    ("number", "name", "changed", "failing"),
    [
        (1, "vanilla", curve((1, 1.05, 0), any_negative=(True, False, False)), 0),
        (1, "vanilla", curve((1, 1, 1.5, 0), any_negative=(True, False, False, False)), 1),
        (1, "vanilla", curve((1, 1.5, 0), any_negative=(True, True, True)), 1),
        (2, "n=55 λ=0.1 flip", curve((1, 1, 0)), 0),
        (2, "n=5 λ=0 flip", curve(STUCK), 1),
        (2, "n=105 λ=0.1 clip", curve((1, 0.9, 0.05)), 2),
        (2, "n=105 β=10", curve(), 3),
        (3, "clip β=40", curve(optimal=10), 0),
        (3, "flip β=20", curve(optimal=80), 1),
        (3, "flip β=70", curve(optimal=99), 2),
        (3, "clip β=70", curve(optimal=100), 2),
        (4, "n=105 flip", curve(SLOW), 0),
        (5, "n=5 NPG", curve((1, 0, 0)), 0),
        (5, "n=5 NPG loose", curve((1, 0, 0)), 1),
        (5, "n=55 NPG", curve(STUCK, regularised_error=STUCK), 2),
        (5, "n=55 flip", curve(STUCK), 3),
        (5, "n=55 flip max", curve(STUCK), 4),
        (6, "n=55 σ=0.5", curve(STUCK), 0),
        (6, "n=55 σ=0.5", curve((1, np.nan, np.nan)), 0),
        (7, "flip", curve(optimal=97, value_gap=(0.3, 0.1, 0)), 0),
        (7, "flip", curve((1, 1, np.nan), value_gap=(0.3, 0.1, 0)), 0),
        (7, "flip", curve(value_gap=(0.3, 0.4, 0)), 1),
        (8, "bff", curve(value_gap=(0.3, 0.1, 2e-4)), 1),
    ],
)
def test_one_bad_curve_fails_its_claim_alone(number, name, changed, failing):
    found = verdicts(number, as_claimed(number) | {name: changed})
    assert found == [index != failing for index in range(len(found))]


def test_a_curve_that_dips_and_returns_has_not_converged():
    found = claims.against_npg(as_claimed(5) | {"n=5 flip": curve((1, 0, 0.5))})[0]
    assert (found.measured, found.holds) == ("Flip never, NPG 20.", False)
