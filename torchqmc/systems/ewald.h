// `KaiserWindow.screened` of ewald.py.
#pragma once
#include "runtime/native.h"

template <int POWERS>
struct Screened {
    Arguments& in;
    Array<Real> smooth{in};          // [POWERS]
    const Real scale = in.number();  // two over the square of the reach

    INLINE Lanes operator()(Lanes square) {
        const Lanes s = square * scale - 1;
        return s < 1 ? 1 / sqrt(square) - polynomial<POWERS>(&smooth(0), s).value : Lanes{};
    }
};
