// `ComplexSlater` of complex.py.
#pragma once
#include "wavefunctions/slater/determinant.h"

// As `Inverse`, for rows and cofactors that hold real and imaginary parts in turn.
struct ComplexInverse {
    Arguments& in;
    const Spins& spins;
    const int size = std::max(orbitals(0), orbitals(1));
    Array<Lanes> cofactors{spins.electrons, pitch(size)}, values{size}, pivots{spins.electrons};
    Amplitude total;

    int orbitals(int spin) const { return 2 * spins.count(spin); }
    Amplitude amplitude() const { return total; }
    const Lanes* of(int e) { return &cofactors(e, 0); }
    void settle() {}

    void place(Array<Field>& rows) {
        total = {all(1), Doubles{}};
        cofactors.clear();
        for (int e : Split(spins.electrons)) cofactors(e, 2 * (e - spins.first(spins.of(e)))) = all(1);
        for (int e = 0; e < spins.electrons; ++e) {
            const int end = spins.first(spins.of(e)) + spins.count(spins.of(e)), count = take(e, &rows(e, 0));
            for (int other : Split(e, end)) pivots(other) = squared(overlap(other, count));
            Lanes pivot = pivots(e);
            for (int other = e + 1; other < end; ++other) {
                const Mask larger = pivots(other) > pivot;
                if (!any(larger)) continue;
                for (int k : Split(count)) swap(larger, cofactors(e, k), cofactors(other, k));
                pivot = max(pivot, pivots(other));
            }
            replace_row(e, &rows(e, 0), ~Mask{});
        }
    }

    OUTLINED void replace_row(int e, const Field* row, Mask replaced) {
        const int first = spins.first(spins.of(e)), count = take(e, row);
        const Phase found = overlap(e, count), ratio = {replaced ? found.cos : all(1), replaced ? found.sin : Lanes{}};
        const Phase inverse = {ratio.cos / squared(ratio), ratio.sin / squared(ratio)};  // of its conjugate
        Lanes* column = &cofactors(e, 0);
        for (int pair : Split(count / 2)) {
            const int k = 2 * pair;
            const Phase scaled = Phase{column[k], column[k + 1]} * inverse;
            column[k] = scaled.cos, column[k + 1] = scaled.sin;
        }
        for (int other : Split(first, first + count / 2)) {
            if (other == e) continue;
            const Phase share = overlap(other, count);
            const Lanes real = replaced ? share.cos : Lanes{}, imaginary = replaced ? share.sin : Lanes{};
            Lanes* theirs = &cofactors(other, 0);
            for (int k = 0; k < count; k += 2) {
                theirs[k] = theirs[k] - real * column[k] - imaginary * column[k + 1];
                theirs[k + 1] = theirs[k + 1] - real * column[k + 1] + imaginary * column[k];
            }
        }
        total = total.times(sqrt(squared(ratio)));
    }

    // Keeps the values of a row of the electron e, and returns their number.
    int take(int e, const Field* row) {
        const int count = orbitals(spins.of(e));
        for (int k : Split(count)) values(k) = row[k].value;
        return count;
    }

    // The ratio if those values took the place of the row of e.
    INLINE Phase overlap(int e, int count) {
        const Lanes* column = of(e);
        Lanes sums[4] = {};
        for (int k = 0; k < count; k += 2) {
            sums[0] += values(k) * column[k], sums[1] += values(k + 1) * column[k + 1];
            sums[2] += values(k + 1) * column[k], sums[3] += values(k) * column[k + 1];
        }
        return {sums[0] + sums[1], sums[2] - sums[3]};
    }

    static INLINE Lanes squared(const Phase& z) { return square(z.cos) + square(z.sin); }
};

template <class Orbitals>
struct ComplexSlater : Slater<Orbitals, ComplexInverse> {
    // The modulus of the ratio, which no fixed node rejects.
    ElectronRatio propose(Array<Vector>&, int e, const Vector& point) {
        Field *row = &this->proposed(0), real{}, imaginary{};
        this->orbitals.evaluate(this->spins.of(e), this->count(e), point, row);
        const Lanes* column = this->cofactors.of(e);
        for (int pair : Split(this->count(e) / 2)) {
            const int k = 2 * pair;
            real.add<GRADIENT>(column[k], row[k]), real.add<GRADIENT>(column[k + 1], row[k + 1]);
            imaginary.add<GRADIENT>(column[k], row[k + 1]), imaginary.add<GRADIENT>(-column[k + 1], row[k]);
        }
        real = team_sum<GRADIENT>(real), imaginary = team_sum<GRADIENT>(imaginary);
        const Lanes squared = square(real.value) + square(imaginary.value);
        return {sqrt(squared), 1 / squared * (real.value * real.gradient + imaginary.value * imaginary.gradient)};
    }
};

template <class Orbitals>
constexpr bool HOLDS_DETERMINANTS<ComplexSlater<Orbitals>> = true;
