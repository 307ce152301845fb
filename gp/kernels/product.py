"""The paper's kernel: a product over the inputs of Walsh or Bernoulli kernels.

    Q0(x, z) = prod_j (1 + sum_a weights[j, a] K_a(x_j - z_j)) - 1,    a = 1, 2, 3, 4

Each K_a integrates to zero, and so does Q0. For the shift-invariant kernels the difference is
taken modulo 1, and with B the Bernoulli polynomials

    K_a(x) = (-1)^(a + 1) (2 pi)^(2a) B_2a(x) / (2a)!

For the digitally shift-invariant (Walsh) kernels the difference is the exclusive or of the binary
digits x_i. With beta = -floor(log2 x) and t = 2^-beta, both 0 at x = 0,

    K_1(x) = 1 - 3 t
    K_2(x) = 3/2 - 5/2 t - beta x
    K_3(x) = 25/18 - 43/18 t^2 - 5 (1 - t) x + beta x^2
    K_4(x) = 407/294 - 701/294 t^3 - 43/9 (1 - t^2) x + 5 (1 - t) x^2 - 2/3 beta x^3
             - beta / 3 sum_i x_i / 8^i

They are from Sorokin et al., "Fast multitask Gaussian processes" (see docs/methods/fast-model.md).
The functions work on `simd` lanes, and take a coordinate as the bits of the float 1 + x.
"""

from typing import Any

import numpy as np

from redouble.gp.compiled.jit import compiled_internal
from redouble.gp.compiled.simd import INTEGER_BITS, MANTISSA_BITS, MANTISSA_MASK, ONE_BITS, add_bits

ORDER_COUNT = 4

_EXPONENT_MASK = 2047 << MANTISSA_BITS
_TWO_PI_SQUARED = (2 * np.pi) ** 2


def spread_digits(digits: Any) -> Any:
    """Move binary digit a to position 3a, for the sum of digit_a / 8^a. It commutes with XOR."""
    bits = digits >> (MANTISSA_BITS - 17)
    bits = (bits | bits << 32) & 0x1F00000000FFFF
    bits = (bits | bits << 16) & 0x1F0000FF0000FF
    bits = (bits | bits << 8) & 0x100F00F00F00F00F
    bits = (bits | bits << 4) & 0x10C30C30C30C30C3
    return ((bits | bits << 2) & 0x1249249249249249) << 1


compiled_spread = compiled_internal(spread_digits)


@compiled_internal
def evaluate_kernels(walsh: bool, digits: Any, spread: Any, offset: int, spread_offset: int) -> Any:
    """Return the one-dimensional kernels of orders 1 to 4: Walsh if `walsh`, or else Bernoulli."""
    if walsh:
        x = (digits ^ offset) - 1.0
        octal = (spread ^ spread_offset) - 1.0
        # The first nonzero digit's value t and position beta are both in the float's exponent.
        # At x = 0 beta is wrong, but multiplies only zeros.
        t = x & _EXPONENT_MASK
        beta = (2.0**MANTISSA_BITS + 1023) - ((x >> MANTISSA_BITS) | INTEGER_BITS)
        square, beta_x, slope = t * t, beta * x, 5.0 - 5.0 * t
        cubic = x * (slope - 2 / 3 * beta_x) + (43 / 9 * square - 43 / 9)
        return (
            1.0 - 3.0 * t,
            (1.5 - 2.5 * t) - beta_x,
            (25 / 18 - 43 / 18 * square) + x * (beta_x - slope),
            (407 / 294 - 701 / 294 * square * t) + x * cubic - 1 / 3 * beta * octal,
        )
    x = ((add_bits(digits, offset) & MANTISSA_MASK) | ONE_BITS) - 1.0
    w = x - x * x
    square = w * w
    return (
        _TWO_PI_SQUARED / 2 * (1 / 6 - w),
        _TWO_PI_SQUARED**2 / 24 * (1 / 30 - square),
        _TWO_PI_SQUARED**3 / 720 * (1 / 42 - square * (0.5 + w)),
        _TWO_PI_SQUARED**4 / 40320 * (1 / 30 - square * (2 / 3 + w * (4 / 3 + w))),
    )


@compiled_internal
def multiply_factor(product: Any, weights: Any, orders: Any) -> Any:
    """Multiply in one input's factor. `product` excludes the 1, so small values stay precise."""
    k = weights[0] * orders[0] + weights[1] * orders[1]
    k = k + weights[2] * orders[2] + weights[3] * orders[3]
    return (product + k) + product * k


@compiled_internal
def accumulate_gradient(sums: Any, weighted_product: Any, weights: Any, orders: Any) -> Any:
    """Add to `sums` the derivatives of adjoint * product in one input's four `weights`."""
    factor = 1.0 + weights[0] * orders[0] + weights[1] * orders[1]
    factor = factor + weights[2] * orders[2] + weights[3] * orders[3]
    # Dividing this factor out saves a pass for the product of the others.
    others = weighted_product * factor / (factor * factor + 1e-28)
    return (
        sums[0] + others * orders[0],
        sums[1] + others * orders[1],
        sums[2] + others * orders[2],
        sums[3] + others * orders[3],
    )
