"""The check for the methods that cannot do without the value of F."""

from jaxprox.core.method import Method
from jaxprox.core.problem import Problem


class NeedsValues(Method):
    """A method that compares values of F. List this class before the method's other base."""

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not problem.h.has_value:
            raise ValueError(
                f"`method` {type(self).__name__} compares values of F, and this `h` has none. "
                'Give `Custom` a `value`, or use a method that needs none, such as "auto".'
            )
