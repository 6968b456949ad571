"""Our defaults, and the methods of Figures 2 to 4 in Nguyen, "Learning conditional expectation,
value-at-risk, and expected shortfall by randomized neural networks".

Each is a `fit` as in `benchmarks.peers`; those of Figure 2 give VaR alone.
"""

from functools import partial

import torch

import condrisk as cr

UNITS = 100


def _quantile(X, y, level, seed, **settings):
    model = cr.QuantileRegressor(level=level, random_state=seed, **settings).fit(X, y)
    return lambda Z: (model.predict(Z),)


def _risk(X, y, level, seed, **settings):
    model = cr.RiskRegressor(levels=level, random_state=seed, **settings).fit(X, y)
    return lambda Z: (model.value_at_risk(Z), model.expected_shortfall(Z))


def defaults(X, y, level, seed):
    if level is not None:
        return _risk(X, y, level, seed)
    model = cr.MeanRegressor(random_state=seed).fit(X, y)
    return lambda Z: (model.predict(Z),)


def _full_batch_net(X, loss, rate, epochs):
    """A 400-unit net under Adam, with the weights of its lowest training loss."""
    nn = torch.nn
    net = nn.Sequential(nn.Linear(X.shape[1], 400), nn.Softplus(), nn.Linear(400, 1), nn.Flatten(0))
    optimiser = torch.optim.Adam(net.parameters(), lr=rate)
    lowest, best = float("inf"), None
    for _ in range(epochs):
        optimiser.zero_grad()
        value = loss(net(X))
        if value.item() < lowest:
            lowest, best = value.item(), {k: v.clone() for k, v in net.state_dict().items()}
        value.backward()
        optimiser.step()
    net.load_state_dict(best)
    return net.requires_grad_(False)


def recipe(X, y, level, seed, epochs=300):
    """The paper's most accurate method, in plain torch so that it pays for no net for the mean."""
    torch.manual_seed(seed)
    X, y = (torch.tensor(a, dtype=torch.float32) for a in (X, y))
    corner = 0.01 * y.std().item()

    def huber(var):
        rounded = torch.nn.functional.smooth_l1_loss(var, y, reduction="none", beta=corner)
        return (torch.where(y > var, level, 1 - level) * rounded).mean()

    first = _full_batch_net(X, huber, 0.1, epochs)
    excess = (y - first(X)).clip(min=0) / (1 - level)
    second = _full_batch_net(X, lambda gap: ((gap - excess) ** 2).mean(), 0.01, epochs)

    def predict(Z):
        Z = torch.tensor(Z, dtype=torch.float32)
        var = first(Z)
        return var.numpy(), (var + second(Z)).numpy()

    return predict


_NET = cr.MLP(UNITS)
_two_step = partial(_risk, method="two_step", learner=_NET)

RECIPE = "The paper's recipe, plain torch"
PAIRINGS = {
    RECIPE: recipe,
    "Fig. 2: net, pinball loss": partial(_quantile, learner=cr.MLP(UNITS, quantile_loss="pinball")),
    "Fig. 2: net, Huber loss": partial(_quantile, learner=_NET),
    "Fig. 2: ELM, Adam": partial(_quantile, learner=cr.ELM(3 * UNITS), solver="adam"),
    "Fig. 2: ELM, IRLS": partial(
        _quantile, learner=cr.ELM(3 * UNITS, projection="achlioptas"), solver="irls"
    ),
    "Fig. 2: RBF, Adam": partial(_quantile, learner=cr.RBF(3 * UNITS), solver="adam"),
    "Fig. 2: RBF, IRLS": partial(_quantile, learner=cr.RBF(3 * UNITS), solver="irls"),
    "Fig. 3, 4: net, then net": _two_step,
    "Fig. 3, 4: net, then ELM": partial(
        _two_step, es_learner=cr.ELM(10 * UNITS, projection="achlioptas")
    ),
    "Fig. 3: net, then RBF": partial(_two_step, es_learner=cr.RBF(4 * UNITS, kernel="thin_plate")),
    "Fig. 4: joint net": partial(_risk, method="joint", learner=_NET),
    "Net, then its last layer": partial(_two_step, es_learner="last_layer"),
}
