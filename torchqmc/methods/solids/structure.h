// `DensityComponents` of structure.py.

#pragma once

#include "systems/cell.h"
#include "systems/waves.h"

template <class Positions, int REACH>
struct DensityComponents {
    static constexpr int COUNT = WaveFactors<REACH>::COUNT, CHUNK = 8;  // electrons whose factors fit the fastest cache

    Arguments& in;
    Positions electrons{in};
    const Real scale = in.number();
    Array<int> lines{in};  // [lines, (the first two factors, the least and the greatest third, the first wave)]
    Array<int> rows{in};   // of each wave in the result
    Port<> path{in};
    Port<Real, Lanes> components{in};  // [(of the last step, summed over the steps), waves, walkers]
    Array<WaveFactors<REACH>> factors{CHUNK};
    Array<Lanes> sums{rows.size()}, earlier{rows.size()};

    void operator()(Tile tile) {
        const int steps = path.tensor.shape[2];
        sums.clear();
        for (int step = 0; step < steps; ++step) {
            if (step == steps - 1) earlier.copy(sums), sums.clear();
            electrons.load(tile, path, step, steps);
            for (int first = 0; first < electrons.count; first += CHUNK) add_electrons(first);
        }
        for (int k : Split(rows.size())) {
            components.store(tile, rows(k), scale * sums(k));
            components.store(tile, rows.size() + rows(k), scale * (earlier(k) + sums(k)));
        }
    }

    void add_electrons(int first) {
        for (int e : Split(CHUNK))
            if (first + e < electrons.count)
                factors(e).at(electrons.positions(first + e), electrons.cell.side);
            else
                factors(e) = WaveFactors<REACH>{};
        const WaveFactors<REACH>* chunk = &factors(0);
        for (int line : Split(lines.size())) {
            const int *numbers = &lines(line, 0), last = numbers[3];
            Lanes products[CHUNK], *sum = &sums(numbers[4]);
            UNROLLED_FOR (int e = 0; e < CHUNK; ++e)
                products[e] = chunk[e].along[0][numbers[0]] * chunk[e].along[1][numbers[1]];
            for (int c = numbers[2]; c <= last; ++c, ++sum) {
                Lanes total = *sum;
                UNROLLED_FOR (int e = 0; e < CHUNK; ++e) total += products[e] * chunk[e].along[2][c];
                *sum = total;
            }
        }
    }
};
