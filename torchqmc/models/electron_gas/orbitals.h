// `PlaneWaves` of orbitals.py.

#pragma once

#include "systems/waves.h"

template <class Waves>
struct PlaneWaves {
    Arguments& in;
    Waves waves{in};

    void evaluate(int, int count, const Vector& point, Field* orbitals) {
        waves.move_to(point);
        for (int k = 0; k < count; ++k) orbitals[k] = waves(k);
    }
};
