// The pieces of the reverse pass in slopes.h.
//
// A cotangent is a `Field` that holds the weights of a function's value, gradient and Laplacian in a sum. To pull a
// function is to find the gradient of that sum by the function's argument.

#pragma once

#include "wavefunctions/base.h"

template <Order ORDER>
INLINE Lanes weighed(const Field& cotangent, const Field& f) {
    Lanes sum = cotangent.value * f.value;
    if (ORDER > VALUE) sum += dot(cotangent.gradient, f.gradient) + cotangent.laplacian * f.laplacian;
    return sum;
}

// The cotangent of one factor of a product, given that of the product and the `other` factor.
template <Order ORDER>
INLINE Field of_factor(const Field& cotangent, const Field& other) {
    return {weighed<ORDER>(cotangent, other),
            other.value * cotangent.gradient + 2 * cotangent.laplacian * other.gradient,
            cotangent.laplacian * other.value};
}

// A radial function, as the first four terms of its series in r^2 / 2.
struct Taylor {
    Lanes terms[4];

    static INLINE Taylor of_distance(Lanes r2) {
        const Lanes r = sqrt(r2), first = 1 / r, second = Real(-0.5) * first * square(first);
        return {{r, first, second, -second * square(first)}};
    }

    INLINE Taylor operator*(const Taylor& b) const {
        const Lanes *x = terms, *y = b.terms;
        return {{x[0] * y[0], x[0] * y[1] + x[1] * y[0], x[0] * y[2] + x[1] * y[1] + x[2] * y[0],
                 x[0] * y[3] + x[1] * y[2] + x[2] * y[1] + x[3] * y[0]}};
    }

    template <class Factor>
    INLINE void add(Factor factor, const Taylor& b) {
        UNROLLED_FOR (int n = 0; n < 4; ++n) terms[n] += factor * b.terms[n];
    }

    // A function of this one, given the series of that function.
    INLINE Taylor through(const Taylor& outer) const {
        const Lanes *f = outer.terms, *x = terms;
        return {{f[0], f[1] * x[1], f[1] * x[2] + f[2] * square(x[1]),
                 f[1] * x[3] + x[1] * (2 * f[2] * x[2] + f[3] * square(x[1]))}};
    }

    template <int POWERS, class Coefficient>
    INLINE Taylor polynomial(const Coefficient* coefficients) const {
        Taylor sum = {{coefficients[POWERS - 1] - Lanes{}}};
        UNROLLED_FOR (int done = 1; done < POWERS; ++done) {
            UNROLLED_FOR (int n = 3; n > 0; --n)
                if (n <= done) sum.terms[n] = n == done ? sum.terms[n - 1] : sum.terms[n] * terms[0] + sum.terms[n - 1];
            sum.terms[0] = sum.terms[0] * terms[0] + coefficients[POWERS - 1 - done];
        }
        return through(sum);
    }

    INLINE Field field(const Vector& offset) const {
        return {terms[0], terms[1] * offset, 3 * terms[1] + 2 * square(offset) * terms[2]};
    }

    template <Order ORDER>
    INLINE Vector pulled(const Field& cotangent, const Vector& offset) const {
        Lanes outwards = cotangent.value * terms[1];
        if (ORDER == VALUE) return outwards * offset;
        outwards += 2 * terms[2] * dot(cotangent.gradient, offset) +
                    cotangent.laplacian * (10 * terms[2] + 6 * square(offset) * terms[3]);
        return outwards * offset + terms[1] * cotangent.gradient;
    }
};

INLINE void accumulate(Vector& sum, const Vector& term) {
    accumulate(sum.x, term.x), accumulate(sum.y, term.y), accumulate(sum.z, term.z);
}

// The gradients of the local energy by the electrons and by the nuclei, and that of log |psi| by the nuclei.
struct Gradients {
    Array<Vector> electrons, nuclei, log;

    void clear() { electrons.clear(), nuclei.clear(), log.clear(); }

    void add(const Picked& picked, const Vector& gradient) {
        for (int e : Split(electrons.size())) electrons(e) += where(picked.is(e), gradient, Vector{});
    }
};

// The reverse pass through a factor that is no determinant. For the terms that involve the `picked` electron, which
// stands at `origin`, `pull<ORDER>` gives the gradient by a `point` in its place. It adds those by all else to the
// `Gradients`, at the latest in `finish`. Beyond `VALUE`, the point must be the origin, and it also adds the gradient
// of the log.
template <class Factor>
struct Reversed;

template <class First, class Second>
struct Reversed<Product<First, Second>> {
    Product<First, Second>& product;
    Array<Vector>& positions;
    Gradients& by;
    Reversed<First> first{product.first, positions, by};
    Reversed<Second> second{product.second, positions, by};

    void begin() { first.begin(), second.begin(); }
    void finish() { first.finish(), second.finish(); }

    template <Order ORDER>
    Vector pull(const Picked& picked, const Vector& origin, const Vector& point, const Field& cotangent) {
        const Vector sum = first.template pull<ORDER>(picked, origin, point, cotangent);
        return sum + second.template pull<ORDER>(picked, origin, point, cotangent);
    }
};
