"""This module defines the warnings. Each has a stable ``code``, and a message with a remedy."""

from typing import ClassVar


class ScalingWarning(UserWarning):
    """This is the base class of all warnings of torchscale. Filter it to silence or raise them all.

    Attributes:
        code: The warning's stable name, such as ``"poor-fit"``, under which the manual lists it.
    """

    code: ClassVar[str] = "warning"

    @property
    def message(self) -> str:
        """Return the text, which says what was seen and what to do about it."""
        return str(self.args[0])

    @staticmethod
    def from_code(code: str, message: str) -> "ScalingWarning":
        """Rebuild a saved warning.

        Args:
            code: The code of its class. An unknown one raises ``KeyError``.
            message: Its text.
        """
        return {kind.code: kind for kind in ScalingWarning.__subclasses__()}[code](message)


class RowsDroppedWarning(ScalingWarning):
    """Rows with a missing value in a used column were left out."""

    code = "rows-dropped"


class NoErrorsWarning(ScalingWarning):
    """The data came without errors, so the noise was learned."""

    code = "no-errors"


class NoTransitionWarning(ScalingWarning):
    """The curves neither cross nor get steeper with the size."""

    code = "no-transition"


class WrongLawWarning(ScalingWarning):
    """The data have a form that another law describes, and the default does not."""

    code = "wrong-law"


class TcOutsideRangeWarning(ScalingWarning):
    """The critical point is an extrapolation."""

    code = "tc-outside-range"


class PriorDominatedWarning(ScalingWarning):
    """The data hardly narrow the prior of a physical parameter."""

    code = "prior-dominated"


class MultimodalWarning(ScalingWarning):
    """Another maximum of the posterior, far from the reported one, fits about as well."""

    code = "multimodal"


class PoorFitWarning(ScalingWarning):
    """The model misses the data systematically."""

    code = "poor-fit"


class ErrorsUnderestimatedWarning(ScalingWarning):
    """The points scatter more than their quoted errors allow."""

    code = "errors-underestimated"


class ErrorsOverestimatedWarning(ScalingWarning):
    """The points scatter far less than their quoted errors say."""

    code = "errors-overestimated"


class CorrelatedErrorsWarning(ScalingWarning):
    """The residuals are much smoother than independent errors would be."""

    code = "correlated-errors"


class HeldValueWarning(ScalingWarning):
    """The data reject the value at which the critical point or an exponent is held."""

    code = "held-value"


class AssumptionRejectedWarning(ScalingWarning):
    """The data contradict what was assumed of the corrections, a class, or a prior."""

    code = "assumption-rejected"


class SystemsDisagreeWarning(ScalingWarning):
    """Systems that share an exponent have different values of it when they are fitted alone."""

    code = "systems-disagree"


class SetsDisagreeWarning(ScalingWarning):
    """Sets that share a critical point have different ones when they are fitted alone."""

    code = "sets-disagree"


class PlanMismatchWarning(ScalingWarning):
    """A replayed plan ignores a size of the table, or was made for another scale of A."""

    code = "plan-mismatch"


class UnstableWarning(ScalingWarning):
    """The estimates move with the model, the sizes or the window."""

    code = "unstable"


class NotConvergedWarning(ScalingWarning):
    """The optimiser or the sampler did not converge."""

    code = "not-converged"


class LogarithmicCorrectionsWarning(ScalingWarning):
    """The corrections to scaling look like logarithms, which bias a power law."""

    code = "logarithmic-corrections"


class ZeroErrorsWarning(ScalingWarning):
    """Some errors were zero, and were replaced by those of the neighbouring points."""

    code = "zero-errors"


class ShortRunWarning(ScalingWarning):
    """A time series is too short for its autocorrelation time."""

    code = "short-run"


class ReplicasDisagreeWarning(ScalingWarning):
    """Independent runs at one point differ by more than their errors allow."""

    code = "replicas-disagree"


class FewSamplesWarning(ScalingWarning):
    """There are too few disorder samples for an error, or a few of them carry an average."""

    code = "few-samples"


class SampleLabelsWarning(ScalingWarning):
    """The labels of the disorder samples may not mean what they were taken to mean."""

    code = "sample-labels"


class FirstOrderWarning(ScalingWarning):
    """The transition looks discontinuous, so the exponents are not critical ones."""

    code = "first-order"


class MethodsDisagreeWarning(ScalingWarning):
    """The crossings of the sizes tend to another critical point than the fit's."""

    code = "methods-disagree"


class EarlierFitsWarning(ScalingWarning):
    """A study's folder held fits of an earlier release, which were used."""

    code = "earlier-fits"
