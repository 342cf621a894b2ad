// The local energy of hamiltonian.py, for particles of unit mass.

#pragma once

#include "hamiltonian/semilocal.h"

template <class Potential, class NonLocalTerm>
struct Hamiltonian {
    Arguments& in;
    Potential potential{in};
    NonLocalTerm nonlocal{in};

    // From the cache of `psi`. It also fills `gradient` and `t_moves`.
    template <class Psi>
    Doubles local_energy(Psi& psi, Array<Vector>& positions, WalkerRNG rng, Real t_move_timestep,
                         Array<Vector>& gradient, Array<Vector>& t_moves) {
        Doubles energy = potential(positions);
        for (int e = 0; e < positions.size(); ++e) {
            const Field log = psi.template at<LAPLACIAN>(positions, e);
            energy -= cast<Doubles>((log.laplacian + square(log.gradient)) / 2);
            gradient(e) = log.gradient;
        }
        return energy + cast<Doubles>(nonlocal(psi, positions, rng, t_move_timestep, t_moves));
    }
};
