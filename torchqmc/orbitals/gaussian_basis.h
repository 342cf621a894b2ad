// The basis functions of `GaussianOrbitals` in gaussian.py: monomials times contracted Gaussians.

#pragma once

#include "runtime/native.h"

template <int DEGREE>
struct Monomials {
    Vector powers[DEGREE + 1] = {{all(1), all(1), all(1)}};

    INLINE Monomials(const Vector& offset) {
        UNROLLED_FOR (int n = 1; n <= DEGREE; ++n)
            powers[n] = {powers[n - 1].x * offset.x, powers[n - 1].y * offset.y, powers[n - 1].z * offset.z};
    }

    // Calls `use(k, a, b, c)` for each monomial x^a y^b z^c, in alphabetical order.
    template <class Use>
    static INLINE void each(Use use) {
        int k = 0;
        UNROLLED_FOR (int a = DEGREE; a >= 0; --a)
            UNROLLED_FOR (int b = DEGREE; b >= 0; --b)
                if (a + b <= DEGREE) use(k++, a, b, DEGREE - a - b);
    }

    // Adds `factor` x^a y^b z^c times the `weight`. Terms with a zero factor vanish when the loops are unrolled.
    INLINE void add(Lanes& sum, Lanes weight, int factor, int a, int b, int c) const {
        if (factor) sum += weight * (Real(factor) * (powers[a].x * powers[b].y * powers[c].z));
    }

    // The same with its derivatives.
    template <Order ORDER>
    INLINE void add(Field& sum, Lanes weight, int factor, int a, int b, int c) const {
        add(sum.value, weight, factor, a, b, c);
        if (ORDER >= GRADIENT) {
            add(sum.gradient.x, weight, factor * a, a - 1, b, c);
            add(sum.gradient.y, weight, factor * b, a, b - 1, c);
            add(sum.gradient.z, weight, factor * c, a, b, c - 1);
        }
        if (ORDER >= LAPLACIAN) {
            add(sum.laplacian, weight, factor * a * (a - 1), a - 2, b, c);
            add(sum.laplacian, weight, factor * b * (b - 1), a, b - 2, c);
            add(sum.laplacian, weight, factor * c * (c - 1), a, b, c - 2);
        }
    }

    template <Order ORDER>
    INLINE Field sum(const Lanes* weights) const {
        Field total = empty_sum();
        each([&](int k, int a, int b, int c) INLINED { add<ORDER>(total, weights[k], 1, a, b, c); });
        return total;
    }

    INLINE Field operator()(int a, int b, int c) const {
        Field monomial = empty_sum();
        add<LAPLACIAN>(monomial, all(1), 1, a, b, c);
        return monomial;
    }
};

// Calls `use` with the `number` as a constant, for which its loops unroll.
template <int HIGHEST, class Use>
INLINE void with_constant(int number, Use use) {
    if (number == HIGHEST)
        use(std::integral_constant<int, HIGHEST>());
    else if constexpr (HIGHEST > 0)
        with_constant<HIGHEST - 1>(number, use);
}

// R, R' / r, and the Laplacian of R times a harmonic polynomial, over that polynomial.
struct Radial {
    Lanes value, slope_over_r, curvature;

    INLINE Field times(const Field& polynomial, const Vector& offset) const {
        return {value * polynomial.value, slope_over_r * polynomial.value * offset + value * polynomial.gradient,
                curvature * polynomial.value + value * polynomial.laplacian};
    }
};

template <int HIGHEST, int CUSP_POWERS>
struct GaussianBasis {
    enum { CENTRE, DEGREE, PRIMITIVES, FIRST_FUNCTION, TABLE };
    static constexpr int TABLE_POWERS = 8;

    Arguments& in;
    const int size = in.number();
    Points centres{in};
    Array<int> shells{in};
    Array<Real> primitives{in};  // [shells, most, (exponent, coefficient)]
    Array<Real> cusps{in};       // [shells, 1 + CUSP_POWERS]
    Array<Real> tables{in};      // [tables, TABLE_POWERS, HALF_OCTAVES]: see radial_tables.py
    Array<Real> scales{in};      // [tables, (the least exponent, the scale of r^2)]

    // Calls `use(shell, its first function, the offset from its centre)`.
    template <class Use>
    INLINE void for_shells(const Vector& point, Use use) {
        for (int shell : Split(shells.size())) {
            const Vector offset = point - centres[shells(shell, CENTRE)];
            use(shell, shells(shell, FIRST_FUNCTION), offset);
        }
    }

    template <class Use>
    INLINE void with_monomials(int shell, const Vector& offset, Use use) {
        with_constant<HIGHEST>(shells(shell, DEGREE), [&](auto degree) INLINED { use(Monomials<degree>(offset)); });
    }

    OUTLINED void evaluate(const Vector& point, Field* functions) {
        for_shells(point, [&](int shell, int first, const Vector& offset) INLINED {
            const Radial radial = radial_part(shell, square(offset));
            with_monomials(shell, offset, [&](const auto& monomials) INLINED {
                monomials.each([&](int k, int a, int b, int c)
                                   INLINED { functions[first + k] = radial.times(monomials(a, b, c), offset); });
            });
        });
    }

    OUTLINED void evaluate(const Vector& point, Lanes* values) {
        for_shells(point, [&](int shell, int first, const Vector& offset) INLINED {
            const Lanes radial = radial_part(shell, square(offset)).value;
            with_monomials(shell, offset,
                           [&](const auto& monomials) INLINED { store(monomials, radial, values + first); });
        });
    }

    // One sum of the functions. With `KEEPS`, their `values` are written too.
    template <Order ORDER, bool KEEPS = false>
    OUTLINED Field sum(const Lanes* weights, const Vector& point, Lanes* values = nullptr) {
        Field total{};
        for_shells(point, [&](int shell, int first, const Vector& offset) INLINED {
            const Radial radial = radial_part(shell, square(offset));
            with_monomials(shell, offset, [&](const auto& monomials) INLINED {
                total.add<ORDER>(radial.times(monomials.template sum<ORDER>(weights + first), offset));
                if (KEEPS) store(monomials, radial.value, values + first);
            });
        });
        return team_sum<ORDER>(total);
    }

    // The values of one sum at several points.
    template <int POINTS>
    void sums(const Lanes* weights, const Vector* points, Lanes* results) {
        Lanes totals[POINTS] = {};
        for (int shell : Split(shells.size())) {
            const Point centre = centres[shells(shell, CENTRE)];
            const Lanes* of_shell = weights + shells(shell, FIRST_FUNCTION);
            Lanes radial[POINTS];
            UNROLLED_FOR (int p = 0; p < POINTS; ++p) radial[p] = radial_part(shell, square(points[p] - centre)).value;
            with_constant<HIGHEST>(shells(shell, DEGREE), [&](auto degree) INLINED {
                UNROLLED_FOR (int p = 0; p < POINTS; ++p)
                    totals[p] += radial[p] * Monomials<degree>(points[p] - centre).template sum<VALUE>(of_shell).value;
            });
        }
        UNROLLED_FOR (int p = 0; p < POINTS; ++p) results[p] = team_sum(totals[p]);
    }

    // One sum at a point that backflow has displaced.
    Field displaced(const Lanes* weights, const Coordinates& point) {
        Field total{};
        for (int shell : Split(shells.size())) {
            const Coordinates offset = point - centres[shells(shell, CENTRE)];
            const int degree = shells(shell, DEGREE);
            Field powers[3][HIGHEST + 1], angular{};
            for (int axis = 0; axis < 3; ++axis) {
                powers[axis][0] = Field{all(1)};
                for (int n = 0; n < degree; ++n) powers[axis][n + 1] = powers[axis][n] * offset.along[axis];
            }
            for (int a = degree, f = shells(shell, FIRST_FUNCTION); a >= 0; --a)
                for (int b = degree - a; b >= 0; --b, ++f)
                    angular.add(weights[f], powers[0][a] * powers[1][b] * powers[2][degree - a - b]);
            const Field r2 = square(offset);
            const Radial radial = radial_part(shell, r2.value);
            const Lanes bend = (radial.curvature - Real(2 * degree + 3) * radial.slope_over_r) / (8 * r2.value);
            total.add(angular * through(r2, {radial.value, radial.slope_over_r / 2, bend}));
        }
        return team_sum(total);
    }

    template <class Shell>
    static INLINE void store(const Shell& monomials, Lanes radial, Lanes* values) {
        monomials.each([&](int k, int a, int b, int c) INLINED { values[k] = radial * monomials(a, b, c).value; });
    }

    INLINE Radial radial_part(int shell, Lanes square) {
        const Jet jet = contraction(shell, square);
        const Radial radial = {jet.value, 2 * jet.slope,
                               8 * jet.half_curvature * square + Real(4 * shells(shell, DEGREE) + 6) * jet.slope};
        return has_cusp(shell) ? with_cusp(shell, square, radial) : radial;
    }

    // As a function of r^2.
    INLINE Jet contraction(int shell, Lanes square) {
        if constexpr (LOOKS_UP)
            if (shells(shell, TABLE) >= 0) return tabulated(shells(shell, TABLE), square);
        Jet jet{};
        int k = 0;
        do {
            const Real exponent = -primitives(shell, k, 0);
            const Lanes term = primitives(shell, k, 1) * decay(exponent * square);
            jet.value += term, jet.slope += exponent * term, jet.half_curvature += exponent * exponent / 2 * term;
        } while (++k < shells(shell, PRIMITIVES));
        return jet;
    }

    template <class Place = struct HalfOctave>
    INLINE Jet tabulated(int table, Lanes square) {
        const Real exponent = -scales(table, 0), scale = scales(table, 1);
        const Place place(1 + scale * square);
        Lanes coefficients[TABLE_POWERS];
        UNROLLED_FOR (int p = 0; p < TABLE_POWERS; ++p) coefficients[p] = place.look_up(&tables(table, p, 0));
        const Jet ratio = polynomial<TABLE_POWERS>(coefficients, place.rest);
        const Lanes tail = decay(exponent * square), slope = scale * ratio.slope;
        return {tail * ratio.value, tail * (slope + exponent * ratio.value),
                tail * (scale * scale * ratio.half_curvature + exponent * (slope + exponent / 2 * ratio.value))};
    }

    INLINE bool has_cusp(int shell) { return CUSP_POWERS > 1 && cusps(shell, 0) > 0; }

    INLINE Radial with_cusp(int shell, Lanes square, const Radial& outside) {
        const Lanes distance = sqrt(square);
        const Jet jet = polynomial<CUSP_POWERS>(&cusps(shell, 1), distance);
        const Lanes slope_over_r = jet.slope / distance;
        const Mask inside = distance < cusps(shell, 0);
        const Lanes curvature = 2 * (jet.half_curvature + Real(shells(shell, DEGREE) + 1) * slope_over_r);
        return {inside ? jet.value : outside.value, inside ? slope_over_r : outside.slope_over_r,
                inside ? curvature : outside.curvature};
    }
};
