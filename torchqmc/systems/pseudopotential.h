// The radial functions of some channels of every nucleus: `Channels` in pseudopotential.py.

#pragma once

#include "runtime/native.h"

struct Channels {
    Arguments& in;
    Array<Real> table{in};  // [nuclei, channels, terms, (power, exponent, coefficient)]

    INLINE Lanes operator()(int nucleus, int channel, Lanes distance) {
        Lanes sum{};
        for (int term = 0; term < table.shape[2]; ++term) {
            const Real* own = &table(nucleus, channel, term, 0);
            if (own[2] == 0) break;
            Lanes value = own[2] * decay(-own[1] * square(distance));
            for (int power = own[0]; power > 0; --power) value *= distance;
            for (int power = own[0]; power < 0; ++power) value /= distance;
            sum += value;
        }
        return sum;
    }
};
