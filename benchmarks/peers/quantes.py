"""quantes' two-step regression for VaR and ES, on all monomials of degree one and two."""

from quantes.linear import joint
from sklearn.preprocessing import PolynomialFeatures


def fit(X, y, level, seed):
    terms = PolynomialFeatures(2, include_bias=False).fit(X).transform
    # quantes models the lower tail, and its tolerance is in the units of y.
    unit = -y.std()
    result = joint(terms(X), y / unit).twostep(tau=1 - level)

    def predict(Z):
        features = terms(Z)
        return [unit * (b[0] + features @ b[1:]) for b in (result["coef_q"], result["coef_e"])]

    return predict
