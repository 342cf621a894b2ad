// `ScaledDistance` of radial.py, but as x = 2 y - 1, whose polynomials lose far fewer digits.

#pragma once

#include "runtime/fields.h"

struct ScaledDistance {
    Vector offset;
    Lanes x, slope_over_r, slope_squared, laplacian;

    template <class Cell>
    INLINE ScaledDistance(const Cell& cell, const Vector& vector, Real rate) : offset(cell.shortest(vector)) {
        const Lanes r2 = square(offset), r = sqrt(r2), inverse = 1 / (r + rate * r2);
        Lanes y = inverse * r, slope = -rate * square(y), curvature = -2 * rate * y * slope,
              over_r = -rate * y * inverse;
        if constexpr (Cell::PERIODIC) {
            const Real scale = 4 * cell.inverse_side * cell.inverse_side;
            const Lanes inside = max(1 - r2 * scale, all(0));
            const Lanes envelope = square(inside) * inside, envelope_over_r = -6 * scale * square(inside);
            const Lanes envelope_curvature = envelope_over_r + 24 * scale * scale * inside * r2;
            curvature = curvature * envelope + 2 * slope * envelope_over_r * r + y * envelope_curvature;
            over_r = over_r * envelope + y * envelope_over_r;
            y *= envelope, slope = over_r * r;
        }
        x = 2 * y - 1, slope_over_r = 2 * over_r, slope_squared = 4 * square(slope),
        laplacian = 2 * curvature + 4 * over_r;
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
