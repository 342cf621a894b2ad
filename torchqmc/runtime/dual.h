// Numbers that carry their derivative along one direction, so that a formula also gives its own derivative.

#pragma once

#include "runtime/team.h"

template <class Number>
struct Dual {
    Number value, slope;

    INLINE Dual operator+(const Dual& b) const { return {value + b.value, slope + b.slope}; }
    INLINE Dual operator-(const Dual& b) const { return {value - b.value, slope - b.slope}; }
    INLINE Dual operator-() const { return {-value, -slope}; }
    INLINE Dual operator*(const Dual& b) const { return {value * b.value, value * b.slope + slope * b.value}; }
    INLINE Dual operator/(const Dual& b) const {
        const Number inverse = 1 / b.value, quotient = value * inverse;
        return {quotient, (slope - quotient * b.slope) * inverse};
    }
    INLINE void operator+=(const Dual& b) { *this = *this + b; }
    INLINE void operator-=(const Dual& b) { *this = *this - b; }

    friend INLINE Dual operator*(double factor, const Dual& b) {
        const Number constant = cast<Number>(factor - Doubles{});
        return {constant * b.value, constant * b.slope};
    }
    friend INLINE Dual where(Mask mask, const Dual& a, const Dual& b) {
        return {where(mask, a.value, b.value), where(mask, a.slope, b.slope)};
    }
    friend INLINE Dual team_sum(const Dual& part) { return {team_sum(part.value), team_sum(part.slope)}; }
    friend INLINE void accumulate(Dual& sum, const Dual& term) {
        accumulate(sum.value, term.value), accumulate(sum.slope, term.slope);
    }
};

// Between `Lanes`, `Doubles` and their duals. Of a `Field`, it takes the value.
template <class To>
struct Converted {
    using Single = Lanes;

    template <class From>
    static INLINE To of(From from) {
        return cast<To>(from);
    }
    template <class From>
    static INLINE To of(Dual<From> from) {
        return cast<To>(from.value);
    }
    static INLINE To of(const Field& from) { return cast<To>(from.value); }
};

template <class To>
struct Converted<Dual<To>> {
    using Single = Dual<Lanes>;

    template <class From>
    static INLINE Dual<To> of(From from) {
        return {cast<To>(from), To{}};
    }
    template <class From>
    static INLINE Dual<To> of(Dual<From> from) {
        return {cast<To>(from.value), cast<To>(from.slope)};
    }
};

template <class To, class From>
INLINE To value_as(const From& from) {
    return Converted<To>::of(from);
}
