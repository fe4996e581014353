"""A smooth term as a function of the packed variable."""

from collections.abc import Callable

import jax
from jax import Array

from jaxprox.flattening.packing import Flat, Packing, unpacked
from jaxprox.inputs.node import forwarded, static
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.loss import Absent, Loss, Multiple, Sum
from jaxprox.problem.smooth import Curvature, Evaluation


class FlatLoss(Loss):
    """A loss that unpacks its argument. An image of several arrays is packed too, by `image_packing`.

    It has none of the capabilities of a linear model, whose x has too few leaves to be packed.
    """

    loss: Loss
    image_packing: Packing | None = static()

    convexity = forwarded("loss.convexity")
    quadratic = forwarded("loss.quadratic")
    convex = forwarded("loss.convex")
    finite_everywhere = forwarded("loss.finite_everywhere")
    free_gradient = forwarded("loss.free_gradient")
    constant_hessian = forwarded("loss.constant_hessian")
    lipschitz_bound = forwarded("loss.lipschitz_bound")

    # A solve evaluates f in a dozen places. With `jit`, they share one trace of it and of its derivative.

    @jax.jit
    def image(self, x: Flat) -> PyTree:
        image = self.loss.image(unpacked(x))
        return image if self.image_packing is None else self.image_packing.pack(image)

    @jax.jit
    def value(self, x: Flat, image: PyTree) -> Array:
        return self.loss.value(*unpacked((x, image)))

    def evaluate(self, x: Flat, image: PyTree) -> Evaluation:
        """If the loss has its own rule for derivatives, the slope is the gradient by that rule."""
        if type(self.loss).evaluate is Loss.evaluate:
            return super().evaluate(x, image)
        tree, image = unpacked((x, image))
        value, slope = self.loss.evaluate(tree, image)
        return value, lambda: x.packing.pack(self.loss.gradient_from(slope(), tree))

    def hessian(self, x: Flat) -> Callable[[PyTree], PyTree]:
        if type(self.loss).hessian is Loss.hessian:
            return super().hessian(x)
        product = self.loss.hessian(unpacked(x))
        return lambda direction: x.packing.pack(product(unpacked(direction)))

    def curvature(self, x: Flat) -> Curvature | None:
        diagonal, _ = self.loss.curvature(unpacked(x)) or (None, None)
        return None if diagonal is None else Curvature(x.packing.pack(diagonal))

    def aux(self, x: Flat) -> PyTree:
        return self.loss.aux(unpacked(x))


def flat_loss(f: Loss, x: PyTree) -> Loss:
    """A bound loss of variables like x, for their packed form. Sums and multiples act on packed gradients."""
    if isinstance(f, Sum):
        return f.replace(parts=tuple(flat_loss(part, x) for part in f.parts))
    if isinstance(f, Multiple):
        return f.replace(loss=flat_loss(f.loss, x))
    if isinstance(f, Absent):
        return f
    packing = Packing.of(f.image(x))
    return FlatLoss(f, packing if len(packing.groups) < len(packing.shapes) else None)
