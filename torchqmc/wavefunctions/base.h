// What a factor of the wave function offers to a native kernel, and the product of two.
//
//   place(positions)             Fills the cache, or leaves that to `evaluate_together`.
//   amplitude(positions)         The sign and log |psi|.
//   at<ORDER>(positions, e)      The derivatives of log |psi| by the electron e. The next two calls refer to it.
//   propose(positions, e, point) The ratio psi(new) / psi(old), and the gradient of log |psi| at the point.
//   accept(e, accepted)          Updates the cache in place, in the lanes that have taken the proposal.
//   ratios<POINTS>(...)          Multiplies `products` by the ratios at several points, after `at` for all electrons.
//
// A factor whose logarithm is linear in some of its tables also has `pull_back`: see optimization/native.h.

#pragma once

#include "systems/cell.h"

constexpr int TRACED_WALKERS = 32, MOST_TILES = tiles_of(TRACED_WALKERS);  // see traced/factor.h

struct Amplitude {
    Lanes sign;
    Doubles log;

    INLINE Amplitude times(Lanes factor) const {
        return {factor < 0 ? -sign : sign, log + cast<Doubles>(log_of_size(factor))};
    }
};

struct ElectronRatio {
    Lanes ratio;
    Vector gradient;
};

// An electron of one spin for each lane, or -1 for none.
struct Picked {
    int spin;
    Lanes electron;

    INLINE Mask is(int e) const { return electron == Real(e); }
};

// The weights of log |psi|, of its gradient and of its Laplacian in a sum.
struct Cotangent {
    Lanes log;
    Array<Vector>& gradient;
    Lanes laplacian;
};

template <class First, class Second>
struct Product {
    Arguments& in;
    First first{in};
    Second second{in};

    void place(Array<Vector>& positions) { first.place(positions), second.place(positions); }

    Amplitude amplitude(Array<Vector>& positions) {
        const Amplitude a = first.amplitude(positions), b = second.amplitude(positions);
        return {a.sign * b.sign, a.log + b.log};
    }

    template <Order ORDER>
    Field at(Array<Vector>& positions, int e) {
        Field sum = first.template at<ORDER>(positions, e);
        sum.add<ORDER>(second.template at<ORDER>(positions, e));
        return sum;
    }

    ElectronRatio propose(Array<Vector>& positions, int e, const Vector& point) {
        const ElectronRatio a = first.propose(positions, e, point), b = second.propose(positions, e, point);
        return {a.ratio * b.ratio, a.gradient + b.gradient};
    }

    void accept(int e, Mask accepted) { first.accept(e, accepted), second.accept(e, accepted); }

    template <int POINTS>
    void ratios(Array<Vector>& positions, const Picked& picked, const Vector* points, Lanes* products) {
        first.template ratios<POINTS>(positions, picked, points, products);
        second.template ratios<POINTS>(positions, picked, points, products);
    }

    Lanes* pull_back(Array<Vector>& positions, const Cotangent& cotangent, Lanes* entries) {
        return second.pull_back(positions, cotangent, first.pull_back(positions, cotangent, entries));
    }
};

// Finishes `place` for the copies of a factor that serve `count` tiles. Only traced factors gain from doing so at once.
template <class Factor>
void evaluate_together(Factor**, int) {}

template <class First, class Second>
void evaluate_together(Product<First, Second>** products, int count) {
    First* firsts[MOST_TILES];
    Second* seconds[MOST_TILES];
    for (int k = 0; k < count; ++k) firsts[k] = &products[k]->first, seconds[k] = &products[k]->second;
    evaluate_together(firsts, count), evaluate_together(seconds, count);
}

// The factors that hold our determinants specialise it.
template <class Factor>
constexpr bool HOLDS_DETERMINANTS = false;

// `ratios`, for the determinants and the rest apart.
template <int POINTS, class Factor>
void ratios_apart(Factor& factor, Array<Vector>& positions, const Picked& picked, const Vector* points,
                  Lanes* determinants, Lanes* rest) {
    factor.template ratios<POINTS>(positions, picked, points, HOLDS_DETERMINANTS<Factor> ? determinants : rest);
}

template <int POINTS, class First, class Second>
void ratios_apart(Product<First, Second>& product, Array<Vector>& positions, const Picked& picked, const Vector* points,
                  Lanes* determinants, Lanes* rest) {
    ratios_apart<POINTS>(product.first, positions, picked, points, determinants, rest);
    ratios_apart<POINTS>(product.second, positions, picked, points, determinants, rest);
}
