// The `Slater` of determinant.h for many Gaussian orbitals, whose derivatives it never forms.
//
// As a function of one electron, the determinants are one sum of basis functions. Its weights take one product with the
// coefficients, where the gradients and Laplacians of all orbitals would take four.

#pragma once

#include "wavefunctions/slater/determinant.h"

template <class Orbitals, class Cofactors = Inverse<Lanes>>
struct ContractedSlater {
    Arguments& in;
    Spins spins{in};
    Orbitals orbitals{in};
    Cofactors cofactors{in, spins};
    const int size = std::max(cofactors.orbitals(0), cofactors.orbitals(1));
    Array<Lanes> rows{spins.electrons, size};  // as `place` found them
    Array<Lanes> row{size}, functions{orbitals.basis.size};
    Array<Lanes>& weights = orbitals.function_weights;

    void place(Array<Vector>& positions) {
        for (int e = 0; e < spins.electrons; ++e) {
            orbitals.basis.evaluate(positions(e), &functions(0));
            to_orbitals(e, &rows(e, 0));
        }
        cofactors.place(rows);
    }

    Amplitude amplitude(Array<Vector>&) { return cofactors.amplitude(); }

    template <Order ORDER>
    Field at(Array<Vector>& positions, int e) {
        if (ORDER == LAPLACIAN) cofactors.settle();
        orbitals.coefficients.to_functions(spins.of(e), count(e), cofactors.of(e), &weights(0));
        return logarithm(orbitals.basis.template sum<ORDER>(&weights(0), positions(e)));
    }

    ElectronRatio propose(Array<Vector>&, int, const Vector& point) {
        const Field sum = orbitals.basis.template sum<GRADIENT, true>(&weights(0), point, &functions(0));
        return {sum.value, 1 / sum.value * sum.gradient};
    }

    void accept(int e, Mask accepted) {
        to_orbitals(e, &row(0));
        cofactors.replace_row(e, &row(0), accepted);
    }

    template <int POINTS>
    void ratios(Array<Vector>&, const Picked& picked, const Vector* points, Lanes* products) {
        picked_ratios<POINTS>(*this, picked, points, &row(0), products);
    }

    void to_orbitals(int e, Lanes* values) {
        orbitals.coefficients.to_orbitals(spins.of(e), count(e), &functions(0), values);
    }

    INLINE int count(int e) const { return cofactors.orbitals(spins.of(e)); }
};

template <class Orbitals, class Cofactors>
constexpr bool HOLDS_DETERMINANTS<ContractedSlater<Orbitals, Cofactors>> = true;
