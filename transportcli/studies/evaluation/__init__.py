"""A case as a function from its parameters to its answers: set up once, and evaluated often."""

from transportcli.studies.evaluation.evaluator import Evaluator
from transportcli.studies.evaluation.parameters import Parameters
from transportcli.studies.evaluation.result import Evaluation, Failure

__all__ = ["Evaluation", "Evaluator", "Failure", "Parameters"]
