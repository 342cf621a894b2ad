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
        nonlocal.draw(rng);
        for (int e = 0; e < positions.size(); ++e) {
            const Field log = psi.template at<LAPLACIAN>(positions, e);
            const Lanes kinetic = -(log.laplacian + square(log.gradient)) / 2;
            energy += cast<Doubles>(kinetic + nonlocal(psi, positions, e, t_move_timestep, t_moves(e)));
            gradient(e) = log.gradient;
        }
        return energy;
    }
};
