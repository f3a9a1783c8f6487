"""The private names of scikit-learn that a drop-in search needs. Any release may move them."""

import importlib
import operator
from typing import Any

import sklearn


def _find(module: str, name: str) -> Any:
    try:
        return operator.attrgetter(name)(importlib.import_module(f"sklearn.{module}"))
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"asktell_sklearn needs sklearn.{module}.{name}, which scikit-learn "
            f"{sklearn.__version__} lacks. Upgrade asktell, or install scikit-learn 1.6 to 1.9"
        ) from error


fit_context = _find("base", "_fit_context")
BaseScorer = _find("metrics._scorer", "_BaseScorer")
MultimetricScorer = _find("metrics._scorer", "_MultimetricScorer")
PassthroughScorer = _find("metrics._scorer", "_PassthroughScorer")
Scorer = _find("metrics._scorer", "_Scorer")
BaseSearchCV = _find("model_selection._search", "BaseSearchCV")
check_refit = _find("model_selection._search", "BaseSearchCV._check_refit_for_multimetric")
format_results = _find("model_selection._search", "BaseSearchCV._format_results")
get_scorers = _find("model_selection._search", "BaseSearchCV._get_scorers")
routed_params = _find("model_selection._search", "BaseSearchCV._get_routed_params_for_fit")
SEARCH_CONSTRAINTS = _find("model_selection._search", "BaseSearchCV._parameter_constraints")
select_best_index = _find("model_selection._search", "BaseSearchCV._select_best_index")
HasMethods = _find("utils._param_validation", "HasMethods")
Interval = _find("utils._param_validation", "Interval")
safe_split = _find("utils.metaestimators", "_safe_split")
check_feature_names_in = _find("utils.validation", "_check_feature_names_in")
check_method_params = _find("utils.validation", "_check_method_params")
num_samples = _find("utils.validation", "_num_samples")
