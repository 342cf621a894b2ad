// `ScaledDistance` of radial.py, but as x = 2 y - 1, whose polynomials lose far fewer digits.

#pragma once

#include "runtime/fields.h"

struct ScaledDistance {
    Vector offset;
    Lanes x, slope_over_r, slope_squared, laplacian;

    // `scale` is one over the square of the cutoff.
    INLINE ScaledDistance(const Vector& offset, Real rate, Real scale)
        : ScaledDistance(offset, square(offset), rate, scale) {}

    INLINE ScaledDistance(const Vector& offset, Lanes r2, Real rate, Real scale) : offset(offset) {
        const Lanes r = sqrt(r2), inverse = 1 / (r + rate * r2), y = inverse * r;
        const Lanes inside = max(1 - r2 * scale, all(0)), pull = rate * inverse * inside, reach = y * inside;
        const Lanes push = 6 * scale * inside;
        x = 2 * reach * square(inside) - 1;
        slope_over_r = -2 * reach * (pull * inside + push), slope_squared = square(slope_over_r) * r2;
        laplacian = 2 * reach * (2 * r2 * (square(pull) + 6 * scale * (pull + 2 * scale)) - push) + 2 * slope_over_r;
    }

    INLINE Field field(const Jet& of_x) const {
        return {of_x.value, of_x.slope * slope_over_r * offset,
                2 * slope_squared * of_x.half_curvature + laplacian * of_x.slope};
    }

    // Calls `use(p, jet)` for each power of x.
    template <int POWERS, class Use>
    INLINE void for_powers(Use use) const {
        Jet power = {all(1)};
        UNROLLED_FOR (int p = 0; p < POWERS; ++p) {
            use(p, power);
            power = {power.value * x, power.slope * x + power.value, power.half_curvature * x + power.slope};
        }
    }
};
