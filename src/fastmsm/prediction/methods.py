"""Every prediction, as a method of a model."""

from fastmsm.model.structure import Structure
from fastmsm.prediction import paths, probabilities, screening
from fastmsm.prediction.binding import with_params
from fastmsm.prediction.expected_time import life_expectancy, sojourn, time_in_states
from fastmsm.prediction.expected_value import expected_entries, expected_value
from fastmsm.prediction.hazards import hazard_ratios_over_time, hazards, move_summary
from fastmsm.prediction.quantiles import sojourn_quantiles, time_to_state
from fastmsm.prediction.screening_outcomes import screening_outcomes


class PredictingModel(Structure):
    """A structure that predicts from the `params` that it is given."""

    transition_matrix = with_params(probabilities.transition_matrix)
    transition_probabilities = with_params(probabilities.transition_probabilities)
    occupancy = with_params(probabilities.occupancy)
    survival = with_params(probabilities.survival)
    cumulative_incidence = with_params(probabilities.cumulative_incidence)
    next_state = with_params(probabilities.next_state)
    path_probabilities = with_params(paths.path_probabilities)
    path_probabilities_over_time = with_params(paths.path_probabilities_over_time)
    hazards = with_params(hazards)
    sojourn = with_params(sojourn)
    time_in_states = with_params(time_in_states)
    life_expectancy = with_params(life_expectancy)
    expected_entries = with_params(expected_entries)
    expected_value = with_params(expected_value)
    sojourn_quantiles = with_params(sojourn_quantiles)
    time_to_state = with_params(time_to_state)
    hazard_ratios_over_time = with_params(hazard_ratios_over_time)
    move_summary = with_params(move_summary)
    screening_summary = with_params(screening.screening_summary)
    screening_outcomes = with_params(screening_outcomes)


# By name: each as a function of a `Predictor`.
PREDICTIONS = {name: m.prediction for name, m in vars(PredictingModel).items() if name[0] != "_"}
