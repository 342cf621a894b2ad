// `Lanes` holds a number for each of the walkers that one thread serves: several on a CPU, and one on a GPU.
// Code that is written with it reads as if for one walker, with masks in place of branches.

#pragma once

using Real = REAL;  // float or double, from the first line of a kernel's source
constexpr bool SINGLE = sizeof(Real) == 4;
constexpr double PI = 3.14159265358979323846, LN2 = 0.69314718055994530942;
constexpr Real LARGEST_EXPONENT = SINGLE ? 60 : 200;

#ifdef ON_GPU
#include "runtime/gpu/lanes.h"
#else
#include "runtime/vector_lanes.h"
#endif

INLINE Lanes square(Lanes x) { return x * x; }

template <class Number>
INLINE void swap(Mask mask, Number& a, Number& b) {
    const Number first = a, second = b;
    a = where(mask, second, first), b = where(mask, first, second);
}

INLINE Lanes log_of_size(Lanes x) { return log(abs(x)); }

// A NaN gives the smallest value, so that a move with such a ratio is rejected.
INLINE Lanes exp(Lanes x) { return decay(min(all(LARGEST_EXPONENT), x)); }

struct Phase {
    Lanes cos, sin;

    static INLINE Phase of_turns(Lanes turns) {
        Phase phase;
        cos_and_sin(turns, phase.cos, phase.sin);
        return phase;
    }
    INLINE Phase operator*(Phase other) const {
        return {cos * other.cos - sin * other.sin, sin * other.cos + cos * other.sin};
    }
};

// The sum of first[k] second[k], in four chains so that no addition waits for another.
template <class First, class Number>
INLINE Number dot(const First* first, const Number* second, int count) {
    Number sums[4] = {};
    int k = 0;
    for (; k + 4 <= count; k += 4)
        UNROLLED_FOR (int chain = 0; chain < 4; ++chain) sums[chain] += first[k + chain] * second[k + chain];
    for (; k < count; ++k) sums[0] += first[k] * second[k];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}
