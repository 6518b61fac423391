"""A row for every model family, which is all that tests/models/test_conformance.py needs of a new one.

The samples in tests/data/1fa00a9 were made from the first 16 rows, whose data and functions must therefore stay.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.scipy.stats import norm

from rvjax import adapters, models, priors

SIZE = 8  # rows, nodes or times
PEOPLE = pd.Index([f"p{number}" for number in range(SIZE)], name="person")


class Family(NamedTuple):
    """`inputs(generator)` gives labelled arguments, whose shapes are the same for every generator. The first leads:
    the others are joined to it. `settings` are the other arguments, with the user's functions among them. They leave a
    pilot nothing to choose, since a traced model has none. `theta` is a likely point.
    """

    inputs: Callable[[np.random.Generator], dict]
    settings: dict
    theta: tuple[float, ...] = (0.3, 0.4)
    under_prior: int | None = None  # how many of those `prior` covers, if not all


def column(values, index=PEOPLE):
    return pd.Series(values, index)


def raster(values):
    coordinates = {"north": 10.0 * np.arange(values.shape[0]), "east": 10.0 * np.arange(values.shape[1])}
    return xr.DataArray(values, coordinates, tuple(coordinates))


def lattice(generator, colours=2):
    mask = np.zeros((4, 4), bool)
    mask[0, :2] = True
    return {"lattice": raster(generator.permutation(np.arange(16) % colours).reshape(4, 4)), "mask": raster(mask)}


def ties(generator):
    """A ring in a random order, so that every such network needs the same colouring."""
    ring = np.roll(np.eye(SIZE, dtype=int), 1, 0)
    return pd.DataFrame(ring + ring.T, *[PEOPLE[generator.permutation(SIZE)]] * 2)


def outcomes_on_a_graph(generator):
    outcomes = column(generator.permutation(np.arange(SIZE) % 2))
    return {
        "graph": ties(generator),
        "lattice": outcomes,
        "covariates": column(generator.normal(size=SIZE)).to_frame("age"),
    }


def network(generator):
    return {"graph": ties(generator), "nodes": column(generator.normal(size=SIZE)).to_frame("age")}


def responses(generator):
    answers = generator.permutation(np.tile([[0, 0], [0, 1], [1, 0], [1, 1], [1, 1]], (4, 1)))[:16]
    return {"responses": pd.DataFrame(answers, [f"r{number}" for number in range(16)], ["sleep", "mood"])}


def likert(generator):
    answers = np.column_stack(
        [
            generator.permutation(np.append(np.arange(8) % levels, generator.integers(levels, size=8)))
            for levels in (3, 2)
        ]
    )
    return {"responses": pd.DataFrame(answers, [f"r{number}" for number in range(16)], ["sleep", "mood"])}


def likert_in_groups(generator):
    inputs = likert(generator)
    return inputs | {"groups": column(["old"] * 6 + ["young"] * 10, inputs["responses"].index)}


def regression(generator):
    return {"data": {"y": column(generator.normal(size=SIZE)), "x": column(generator.normal(size=SIZE))}}


def clusters(generator):
    return {
        "y": column(generator.permutation(np.arange(SIZE) % 2)),
        "covariates": column(generator.normal(size=SIZE)).to_frame("age"),
        "groups": column(generator.permutation(np.repeat(generator.choice(list("abcdefgh"), 3, False), [2, 3, 3]))),
    }


def dates(generator):
    """Evenly spaced, with a start and a step of their own."""
    start = pd.Timestamp("2024-01-01") + pd.Timedelta(days=int(generator.integers(1000)))
    return pd.date_range(start, periods=SIZE, freq=f"{generator.integers(20, 30)}h")


def series(generator):
    index = dates(generator)
    rain = column(generator.normal(size=SIZE), index).to_frame("rain")
    return {"observations": column(generator.normal(size=SIZE), index), "covariates": rain}


def diffusion_series(generator):
    inputs = series(generator)
    return inputs | {"times": inputs["observations"].index}


def outbreak(generator):
    index, noise = dates(generator), generator.normal(0, 0.002, (SIZE, 2))
    shares = np.column_stack([np.linspace(0.9, 0.7, SIZE), np.linspace(0.1, 0.08, SIZE)]) + noise
    return {"observations": pd.DataFrame(shares, index, ["susceptible", "infected"]), "times": index}


# Users' functions. Each that has an argument named theta is also tried with an index past its end.


def moments(data):
    return jnp.stack([data["y"].sum(), data["y"] @ data["x"]])


def log_energy(data, theta):
    return theta @ moments(data) - (data["y"] ** 2).sum() / 2 - (data["x"] ** 2).sum() / 2


def gibbs_sweep(key, data, theta):
    """y given x, with x held fixed."""
    return data | {"y": theta[0] + theta[1] * data["x"] + jax.random.normal(key, (SIZE,))}


def log_regression(theta, data):
    return norm.logpdf(data["y"], theta[0] + theta[1] * data["x"]).sum()


def log_joint(z, theta, data):
    return norm.logpdf(z, theta[0]) + norm.logpdf(data["y"], z + theta[1] * data["x"])


def draw_latent(key, theta, data):
    return theta[0] + jax.random.normal(key)


def draw(key, theta, data):
    z = draw_latent(key, theta, data)
    return z, norm.logpdf(z, theta[0])


def draw_data(key, z, theta, data):
    return z + theta[1] * data["x"] + jax.random.normal(key)


def drift(x, theta, covariates):
    return theta[0] * covariates["rain"] - x


def diffusion(x, theta):
    return jnp.exp(theta[1])


def draw_initial(key, theta):
    return theta[0] + jax.random.normal(key)


def log_initial(x, theta):
    return norm.logpdf(x, theta[0])


def draw_transition(key, x, theta):
    return theta[0] * x + jax.random.normal(key)


def log_transition(new, x, theta):
    return norm.logpdf(new, theta[0] * x)


def log_emission(y, x, theta, covariates):
    return norm.logpdf(y, jnp.asarray(x, float) + theta[1] * covariates["rain"])


def draw_emission(key, x, theta, covariates):
    return jnp.asarray(x, float) + theta[1] * covariates["rain"] + jax.random.normal(key)


def initial(theta):
    return jax.nn.softmax(theta)


def transition(theta):
    return jax.nn.softmax(theta[0] * jnp.eye(2))


def functions(*given):
    return {function.__name__: function for function in given}


OWN = {"prior": priors.Normal(0, 1), "init": [0.3, 0.4]}
IN_TIME = OWN | {"time_unit": "day"}
EMITTING = IN_TIME | functions(log_emission, draw_emission) | {"num_particles": 16}
TRANSITIONS = functions(draw_initial, log_initial, draw_transition, log_transition)

# A name starts with its class, and may go on to say which variant it is.
FAMILIES = {
    "Exponential": Family(lambda generator: {"y": column(generator.exponential(size=SIZE))}, {}, (1.0,)),
    "Ising": Family(lattice, {"field": True}),
    "Potts": Family(lambda generator: lattice(generator, 3), {}, (0.3,)),
    "Autologistic": Family(
        lambda generator: lattice(generator) | {"covariates": {"height": raster(generator.normal(size=(4, 4)))}},
        {"intercept": False},
    ),
    "Autologistic on a graph": Family(outcomes_on_a_graph, {"intercept": False}),
    "IsingNetwork": Family(responses, {}, (0.3, 0.4, 0.1)),
    "ERGM": Family(network, {"formula": "edges + mutual + nodecov('age')", "directed": True}, (-1.0, 0.4, 0.1)),
    "GibbsRandomField": Family(regression, OWN | {"statistics": moments, "sweep": gibbs_sweep}),
    "Unnormalised": Family(regression, OWN | {"log_density": log_energy, "sweep": gibbs_sweep}),
    "Tractable": Family(regression, OWN | {"log_density": log_regression}),
    "LatentVariable": Family(regression, OWN | functions(log_joint, draw, draw_data, draw_latent) | {"grouped": True}),
    "RandomEffectsLogistic": Family(clusters, {}),
    "SDE": Family(diffusion_series, IN_TIME | functions(drift, diffusion) | {"num_latent": 2}),
    "SIR": Family(outbreak, {"population": 1000, "time_unit": "day", "num_latent": 2}),
    "StateSpace": Family(series, EMITTING | TRANSITIONS | {"proposal": "bootstrap"}),
    "HiddenMarkov": Family(series, EMITTING | functions(initial, transition)),
    "OrdinalNetwork": Family(likert, {}, (0.3, 0.4, 0.1, 0.2)),
    "OrdinalNetwork in groups": Family(
        likert_in_groups, {"difference_prior": priors.Normal(0.1, 0.1)}, (0.3, 0.4, 0.1, 0.2, *[0.1] * 4), 4
    ),
}


def members(generator):
    return {name: models.Tractable(log_regression, [0, 0], **regression(generator)) for name in PEOPLE}


def hierarchical(generator, reorder=lambda table: table, prior=OWN["prior"]):
    groups, ages = members(generator), column(generator.normal(size=SIZE)).to_frame("age")
    return models.Hierarchical(groups, covariates=reorder(ages), mean_prior=prior, varying=["theta[0]"])


def regression_program(groups, centre, prior):
    import numpyro

    flat = numpyro.distributions.ImproperUniform(numpyro.distributions.constraints.real_vector, (), (2,))
    numpyro.factor("prior", priors.as_prior(prior).log_prob(theta := numpyro.sample("theta", flat)))
    adapters.observe("y", groups, {name: theta[int(name[-2])] + value for name, value in centre.items()})


def program(generator, reorder=lambda table: table, prior=OWN["prior"]):
    centre = pd.Series(generator.normal(size=2), ["theta[0]", "theta[1]"])
    return models.NumPyro(regression_program, members(generator), reorder(centre), prior)


# Models that are made of others, which only `estimate` takes. `reorder` is applied to their labelled input.
COMPOSITES = {"Hierarchical": hierarchical, "NumPyro": program}
