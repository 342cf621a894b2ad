// The reverse pass through Gaussian basis functions.

#pragma once

#include "methods/forces/taylor.h"
#include "orbitals/gaussian_basis.h"

template <int HIGHEST, int CUSP_POWERS>
INLINE Taylor radial_series(GaussianBasis<HIGHEST, CUSP_POWERS>& basis, int shell, Lanes r2) {
    Taylor sum{};
    for (int k = 0; k < basis.shells(shell, basis.PRIMITIVES); ++k) {
        const Real rate = -2 * basis.primitives(shell, k, 0);
        const Taylor unit = {{all(1), all(rate), all(rate * rate / 2), all(rate * rate * rate / 6)}};
        sum.add(basis.primitives(shell, k, 1) * decay(rate / 2 * r2), unit);
    }
    if (!basis.has_cusp(shell)) return sum;
    const Taylor r = Taylor::of_distance(r2), inner = r.polynomial<CUSP_POWERS>(&basis.cusps(shell, 1));
    UNROLLED_FOR (int n = 0; n < 4; ++n)
        sum.terms[n] = r.terms[0] < basis.cusps(shell, 0) ? inner.terms[n] : sum.terms[n];
    return sum;
}

// Of a polynomial with these `weights`.
template <int DEGREE>
INLINE Vector pulled(const Monomials<DEGREE>& monomials, const Lanes* weights, const Field& cotangent) {
    Field sum = empty_sum();
    monomials.each([&](int k, int a, int b, int c) INLINED {
        const auto add = [&](Lanes factor, int count, int x, int y, int z)
                             INLINED { monomials.template add<GRADIENT>(sum, factor * weights[k], count, x, y, z); };
        const Vector& g = cotangent.gradient;
        add(cotangent.value, 1, a, b, c);
        add(g.x, a, a - 1, b, c), add(g.y, b, a, b - 1, c), add(g.z, c, a, b, c - 1);
        add(cotangent.laplacian, a * (a - 1), a - 2, b, c), add(cotangent.laplacian, b * (b - 1), a, b - 2, c);
        add(cotangent.laplacian, c * (c - 1), a, b, c - 2);
    });
    return sum.gradient;
}

template <class Basis>
struct ReversedBasis {
    Basis& basis;
    Array<int>& atoms;  // of each centre
    Gradients& by;

    // At an electron, the local energy holds the sum with the `weights` under the `cotangent`, and the value of the sum
    // with the `slopes`. Returns the gradient of the first sum, which is that of the log of the determinants.
    OUTLINED Vector pull(int e, const Vector& point, const Lanes* weights, const Lanes* slopes,
                         const Field& cotangent) {
        Vector total{}, drift{};
        basis.for_shells(point, [&](int shell, int first, const Vector& offset) INLINED {
            const Taylor series = radial_series(basis, shell, square(offset));
            const Field radial = series.field(offset);
            Vector gradient, of_log;
            basis.with_monomials(shell, offset, [&](const auto& monomials) INLINED {
                const Field angular = monomials.template sum<LAPLACIAN>(weights + first);
                gradient = series.pulled<LAPLACIAN>(of_factor<LAPLACIAN>(cotangent, angular), offset) +
                           pulled(monomials, weights + first, of_factor<LAPLACIAN>(cotangent, radial)) +
                           (radial * monomials.template sum<GRADIENT>(slopes + first)).gradient;
                of_log = (radial * angular).gradient;
            });
            const int atom = atoms(basis.shells(shell, basis.CENTRE));
            accumulate(by.nuclei(atom), Real(-1) * gradient), accumulate(by.log(atom), Real(-1) * of_log);
            total += gradient, drift += of_log;
        });
        total = team_sum(total);
        ONE_THREAD by.electrons(e) += total;
        return team_sum(drift);
    }

    // At a point of a quadrature, the local energy holds `factor` times a sum. Returns that sum and its gradient.
    OUTLINED Field pull(const Vector& point, const Lanes* weights, Lanes factor) {
        Field total{};
        basis.for_shells(point, [&](int shell, int first, const Vector& offset) INLINED {
            const Radial radial = basis.radial_part(shell, square(offset));
            basis.with_monomials(shell, offset, [&](const auto& monomials) INLINED {
                const Field term = radial.times(monomials.template sum<GRADIENT>(weights + first), offset);
                accumulate(by.nuclei(atoms(basis.shells(shell, basis.CENTRE))), -factor * term.gradient);
                total.add<GRADIENT>(term);
            });
        });
        return team_sum<GRADIENT>(total);
    }
};
