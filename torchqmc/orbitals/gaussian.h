// `GaussianOrbitals` of gaussian.py.

#pragma once

#include "orbitals/gaussian_basis.h"

// `sparse_blocks` of coefficient_blocks.py. A block is a few functions of one centre, and lists the orbitals that use
// it.
struct CoefficientBlocks {
    static constexpr int WIDEST = 8;
    enum { FIRST_FUNCTION, WIDTH, FIRST_ENTRY, END };

    Arguments& in;
    Array<int> blocks{in};    // [spin, blocks, 4]
    Array<int> orbitals{in};  // [entries]
    Array<Real> entries{in};  // [entries, WIDEST]

    // Of the entries that belong to the first `count` orbitals.
    INLINE int end(const int* block, int count) {
        int end = block[END];
        while (end > block[FIRST_ENTRY] && orbitals(end - 1) >= count) --end;
        return end;
    }

    // The weights of the functions in a sum of the first `count` orbitals.
    OUTLINED void to_functions(int spin, int count, const Lanes* weights, Lanes* of_functions) {
        for (int b : Split(blocks.shape[1])) {
            const int *block = &blocks(spin, b, 0), last = end(block, count);
            with_constant<WIDEST>(block[WIDTH], [&](auto constant) INLINED {
                constexpr int width = constant;
                Lanes sums[WIDEST] = {};
                const Real* entry = &entries(block[FIRST_ENTRY], 0);
                for (int k = block[FIRST_ENTRY]; k < last; ++k, entry += WIDEST)
                    UNROLLED_FOR (int f = 0; f < width; ++f) sums[f] += entry[f] * weights[orbitals(k)];
                UNROLLED_FOR (int f = 0; f < width; ++f) of_functions[block[FIRST_FUNCTION] + f] = sums[f];
            });
        }
    }

    // The values of the first `count` orbitals, from those of the functions. Successive ones are `STRIDE` apart.
    template <int STRIDE = 1>
    OUTLINED void to_orbitals(int spin, int count, const Lanes* of_functions, Lanes* values) {
        for (int k : Split(count)) values[STRIDE * k] = Lanes{};
        for (int b = 0; b < blocks.shape[1]; ++b) {
            const int *block = &blocks(spin, b, 0), last = end(block, count);
            with_constant<WIDEST>(block[WIDTH], [&](auto constant) INLINED {
                constexpr int width = constant;
                Lanes functions[WIDEST];
                UNROLLED_FOR (int f = 0; f < width; ++f)
                    functions[f] = of_functions[STRIDE * (block[FIRST_FUNCTION] + f)];
                const Real* first = &entries(0);
                for (int k : Split(block[FIRST_ENTRY], last)) {
                    Lanes &value = values[STRIDE * orbitals(k)], sum = value;
                    UNROLLED_FOR (int f = 0; f < width; ++f) sum += first[k * WIDEST + f] * functions[f];
                    value = sum;
                }
            });
        }
    }
};

template <class Basis, class Coefficients>
struct GaussianOrbitals {
    Arguments& in;
    Basis basis{in};
    Coefficients coefficients{in};
    Array<Lanes> function_weights{basis.size};
    Array<Field> functions{basis.size};

    OUTLINED void evaluate(int spin, int count, const Vector& point, Field* orbitals) {
        basis.evaluate(point, &functions(0));
        constexpr int PARTS = sizeof(Field) / sizeof(Lanes);
        for (int part = 0; part < PARTS; ++part)
            coefficients.template to_orbitals<PARTS>(spin, count, &functions(0).value + part, &orbitals->value + part);
    }

    // One sum of orbitals at several points. The weights are first turned into those of the basis functions.
    template <int POINTS>
    void combination(int spin, int count, const Lanes* weights, const Vector* points, Lanes* sums) {
        coefficients.to_functions(spin, count, weights, &function_weights(0));
        basis.template sums<POINTS>(&function_weights(0), points, sums);
    }

    // One sum of orbitals at a point that backflow has displaced.
    Field displaced(int spin, int count, const Lanes* weights, const Coordinates& point) {
        coefficients.to_functions(spin, count, weights, &function_weights(0));
        return basis.displaced(&function_weights(0), point);
    }
};
