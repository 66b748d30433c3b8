import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PARTS, expects, simulate

import spatialcoda as sc

DATA = pd.DataFrame(simulate()).drop(columns="geometry")
DATA = DATA.assign(k=np.arange(60) % 3 * 2 + 1, v=np.linspace(1, 5, 60), C=np.cos(np.arange(60)))
DATA = DATA.assign(**{"pH.w": DATA.v, "pH_w": DATA.u, "CO₂": DATA.v, "I": DATA.C})


def least_squares(*columns):
    design = np.column_stack([np.ones(60), *columns])
    return design @ np.linalg.lstsq(design, sc.alr(DATA[PARTS]))[0]


def predicted(terms, new=None):
    fit = sc.Model(f"a + b + c ~ {terms}", DATA, family=sc.LNDM("c")).fit(integration="mode")
    return fit.predict(new, scale="alr").filter(like="_mean").to_numpy()


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("poly(pH.w, 2) + pH_w", [DATA.v, DATA.v**2, DATA.u]),
        ("k + C(k):u", [DATA.k, *(DATA.u * (DATA.k == k) for k in (1, 3, 5))]),
        ("C + C(k)", [DATA.C, DATA.k == 1, DATA.k == 3]),
        ("I + I(u**2) + log(`CO₂`)", [DATA.C, DATA.u**2, np.log(DATA.v)]),
        ("sqrt(v) + factor(k)", [DATA.v**0.5, DATA.k == 1, DATA.k == 3]),
        ("exp10(u)", [10**DATA.u]),
        ("(u + v)**2", [DATA.u, DATA.v, DATA.u * DATA.v]),
    ],
)
def test_terms_against_least_squares_and_row_by_row(terms, columns):
    # The vague prior shrinks by about 1e-5.
    np.testing.assert_allclose(predicted(terms, DATA[:3]), least_squares(*columns)[:3], atol=1e-3)


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_splines_that_sum_to_one_fit_with_an_intercept(spline, tmp_path):
    with_intercept = predicted(f"{spline}(v, df=4)")
    np.testing.assert_allclose(with_intercept, predicted(f"0 + {spline}(v, df=4)"), atol=1e-3)
    fit = sc.Model(f"a + b + c ~ {spline}(v, df=4)", DATA).fit()
    fit.save(tmp_path / "fit")
    assert sc.load(tmp_path / "fit").predict().equals(fit.predict())


def test_a_b_spline_goes_on_in_a_line():
    with pytest.warns(sc.SpatialCodaWarning, match="'v' is 5.1 to 5.2 in 2 of 4 rows"):
        found = predicted("bs(v, df=4)", {"v": [5 - 1e-5, 5, 5.1, 5.2]})
    slopes = np.diff(found, axis=0) / [[1e-5], [0.1], [0.1]]
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (".", "Name each term"),
        ("u + offset(v)", "no offset"),
        ("u + (u | group)", "IID"),
        ("te(u)", "write s"),
        ("Intercept", "Rename"),
        ("I(u + 9**9**9)", "not allowed"),
        ("poly(u, 99999999)", "up to 500"),
        ("(u + v + k)**40", "too many"),
    ],
)
def test_other_languages_get_a_plain_answer(terms, message):
    with pytest.raises(sc.DataError, match=message):
        sc.Model(f"a + b + c ~ {terms}", DATA.assign(Intercept=DATA.u))


TOKENS = """u v k group C I pH.w `CO₂` a 0 1 2 9 -1 0.5 + - * ** : / ^ | ( ) ( ) , . ~ ` '
== > [ ] { } df=
C( I( log( poly( bs( cr( cc( scale( np.sqrt( np. Q( Sum %in% lambda None"""


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([*TOKENS.split(), " "]), max_size=9).map("".join) | st.text(max_size=8)
)
@expects("Took the column")
def test_any_formula_gives_a_design_or_a_data_error(terms):
    try:
        model = sc.Model(f"a + b + c ~ {terms}", DATA, family=sc.LNDM("c"))
    except sc.DataError:
        return
    assert np.isfinite(model.latent.covariates).all()
