// The radial functions of some channels of every nucleus: `Channels` in pseudopotential.py.

#pragma once

#include "runtime/native.h"

struct Channels {
    Arguments& in;
    Array<Real> table{in};  // [nuclei, channels, terms, (power, exponent, coefficient)]

    INLINE Lanes operator()(int nucleus, int channel, Lanes distance) {
        Lanes sum{};
        for_terms(nucleus, channel, distance, [&](const Real*, Lanes value) INLINED { sum += value; });
        return sum;
    }

    INLINE Lanes slope(int nucleus, int channel, Lanes distance) {
        Lanes sum{};
        for_terms(nucleus, channel, distance, [&](const Real* gaussian, Lanes value) INLINED {
            sum += value * (gaussian[0] / distance - 2 * gaussian[1] * distance);
        });
        return sum;
    }

    template <class Use>
    INLINE void for_terms(int nucleus, int channel, Lanes distance, Use use) {
        for (int term = 0; term < table.shape[2]; ++term) {
            const Real* gaussian = &table(nucleus, channel, term, 0);
            if (gaussian[2] == 0) break;
            Lanes value = gaussian[2] * decay(-gaussian[1] * square(distance));
            for (int power = gaussian[0]; power > 0; --power) value *= distance;
            for (int power = gaussian[0]; power < 0; ++power) value /= distance;
            use(gaussian, value);
        }
    }
};
