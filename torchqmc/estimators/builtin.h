// The costly observables of builtin.py.

#pragma once

#include "systems/cell.h"

template <class Positions, class Potential>
struct PotentialEnergy {
    Arguments& in;
    Positions electrons{in};
    Potential potential{in};
    Port<> positions{in}, result{in};

    void operator()(Tile tile) {
        electrons.load(tile, positions), result.store(tile, 0, potential(electrons.positions));
    }
};

// `PairCounts`. Its bins fill (r / reach)^power evenly, and one more takes all larger distances.
template <class Positions>
struct PairCounts {
    Arguments& in;
    Positions electrons{in};
    Spins spins{in};
    const Real reach = in.number(), power = in.number();
    Port<> positions{in}, result{in};  // [(like, unlike), bins, walkers]
    const int bins = result.tensor.shape[1];
    Array<Real> counts{2, bins + 1, LANES};

    void operator()(Tile tile) {
        electrons.load(tile, positions), counts.clear();
        for (int e : Split(spins.electrons))
            for (int other = 0; other < e; ++other) {
                Lanes share =
                    length(electrons.cell.shortest(electrons.positions(e) - electrons.positions(other))) / reach;
                if (power != 1) share = exp(power * log(share));
                const Indices places = cast<Indices>(min(share, all(1)) * Real(bins));
                Real* of_kind = &counts(spins.of(e) != spins.of(other), 0, 0);
                for (int lane = 0; lane < LANES; ++lane)
                    accumulate(of_kind[lane_of(places, lane) * LANES + lane], Real(1));
            }
        for (int row : Split(2 * bins))
            result.store(tile, row, load_lanes<Lanes>(&counts(row / bins, row % bins, 0), LANES));
    }
};
