// `Probes` of probes.py: each function of a Gaussian basis, summed over the electrons of each spin.

#pragma once

#include "orbitals/gaussian_basis.h"
#include "systems/cell.h"

template <class Positions, class Basis>
struct BasisSums {
    Arguments& in;
    Positions electrons{in};
    Spins spins{in};
    Basis basis{in};
    Port<> positions{in}, result{in};  // [spin, functions, walkers]
    Array<Lanes> values{basis.size}, sums{basis.size};

    void operator()(Tile tile) {
        electrons.load(tile, positions);
        for (int spin = 0; spin < 2; ++spin) {
            sums.clear();
            for (int e = spins.first(spin); e < spins.first(spin) + spins.count(spin); ++e) {
                basis.evaluate(electrons.positions(e), &values(0));
                for (int f : Split(basis.size)) sums(f) += values(f);
            }
            for (int f : Split(basis.size)) result.store(tile, spin * basis.size + f, sums(f));
        }
    }
};
