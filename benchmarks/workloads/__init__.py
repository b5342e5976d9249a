"""Simulations for dynamic_accuracy.py, which gives an ε, and for ladder.py, which gives none.

Each was written before the rules that it tests. No rule was tuned on those in `SET_ASIDE`.
"""

from . import iterative, likelihoods, meshes, odes, precision, samples, simulators

TUNED = {
    "ODE": [odes.Predators, odes.Dose, odes.Duffing, odes.Isomers],
    "mesh": [meshes.Heat, meshes.Sources, meshes.Plume],
    "one stream": [samples.Logistic, samples.Newsvendor, samples.Variational, samples.Moments],
    "precision": [precision.Classifier, precision.Factors, precision.Deblurring],
    "iterative": [iterative.Membrane, iterative.Replacement, iterative.Combustion],
}
SET_ASIDE = {
    "ODE": [odes.Brusselator, odes.Fermenter],
    "mesh": [meshes.Fin, meshes.Well],
    "one stream": [samples.Prices, samples.Tolerances],
    "precision": [precision.Transport, precision.Counts],
    "iterative": [iterative.Ranking, iterative.Market],
}
for each in TUNED, SET_ASIDE:
    each["new samples"] = [samples.with_new_samples(kind) for kind in each["one stream"]]
AT_DEFAULTS = {
    "tuned": [
        *TUNED["ODE"],
        *(meshes.Heat, meshes.Plume, simulators.Burgers),
        *(samples.FewMoments, samples.FewPrices, simulators.Queue),
        *(likelihoods.Probit, likelihoods.Visits),
    ],
    "aside": [
        *SET_ASIDE["ODE"],
        *(simulators.Peroxide, simulators.Qubit),
        *(meshes.Fin, simulators.Cooling, simulators.Bracket, simulators.Puts, simulators.Hits),
        *(likelihoods.Frailty, likelihoods.Tobit),
    ],
}
