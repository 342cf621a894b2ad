// `Slater` of determinant.py.
//
// `cofactors.of(e)` are the derivatives of log |psi| by the values of the orbitals at the electron e. They are those of
// one determinant for each spin, or of an expansion.

#pragma once

#include "wavefunctions/slater/inverse.h"

// `ratios` of a `slater`. The cofactors of each lane's electron are gathered in `weights`.
template <int POINTS, class Determinants>
INLINE void picked_ratios(Determinants& slater, const Picked& picked, const Vector* points, Lanes* weights,
                          Lanes* products) {
    const int first = slater.spins.first(picked.spin), count = slater.count(first);
    for (int k : Split(count)) weights[k] = Lanes{};
    for (int e = first; e < first + slater.spins.count(picked.spin); ++e) {
        if (!any(picked.is(e))) continue;
        const Lanes* column = slater.cofactors.of(e);
        for (int k : Split(count)) weights[k] = picked.is(e) ? column[k] : weights[k];
    }
    Lanes sums[POINTS];
    slater.orbitals.template combination<POINTS>(picked.spin, count, weights, points, sums);
    for (int p = 0; p < POINTS; ++p) products[p] *= sums[p];
}

template <class Orbitals, class Cofactors = Inverse<Lanes>>
struct Slater {
    Arguments& in;
    Spins spins{in};
    Orbitals orbitals{in};
    Cofactors cofactors{in, spins};
    const int size = std::max(cofactors.orbitals(0), cofactors.orbitals(1));
    Array<Field> rows{spins.electrons, size + 3}, proposed{size + 3};
    Array<Lanes> weights{size};  // the cofactors of picked electrons

    void place(Array<Vector>& positions) {
        for (int e = 0; e < spins.electrons; ++e) orbitals.evaluate(spins.of(e), count(e), positions(e), &rows(e, 0));
        cofactors.place(rows);
    }

    Amplitude amplitude(Array<Vector>&) { return cofactors.amplitude(); }

    template <Order ORDER>
    Field at(Array<Vector>&, int e) {
        if (ORDER == LAPLACIAN) cofactors.settle();
        return logarithm(contracted<ORDER>(e, &rows(e, 0)));
    }

    ElectronRatio propose(Array<Vector>&, int e, const Vector& point) {
        orbitals.evaluate(spins.of(e), count(e), point, &proposed(0));
        const Field sum = contracted<GRADIENT>(e, &proposed(0));
        return {sum.value, 1 / sum.value * sum.gradient};
    }

    void accept(int e, Mask accepted) {
        for (int k : Split(count(e))) rows(e, k) = where(accepted, proposed(k), rows(e, k));
        cofactors.replace_row(e, &rows(e, 0), accepted);
    }

    template <int POINTS>
    void ratios(Array<Vector>&, const Picked& picked, const Vector* points, Lanes* products) {
        picked_ratios<POINTS>(*this, picked, points, &weights(0), products);
    }

    template <Order ORDER>
    INLINE Field contracted(int e, const Field* row) {
        const Lanes* column = cofactors.of(e);
        Field sum{};
        for (int k : Split(count(e))) sum.add<ORDER>(column[k], row[k]);
        return team_sum<ORDER>(sum);
    }

    INLINE int count(int e) const { return cofactors.orbitals(spins.of(e)); }
};

template <class Orbitals, class Cofactors>
constexpr bool HOLDS_DETERMINANTS<Slater<Orbitals, Cofactors>> = true;
