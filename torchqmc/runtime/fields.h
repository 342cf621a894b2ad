// Vectors in space, and functions with their derivatives.

#pragma once

#include "runtime/lanes.h"

struct Point {  // the same for all walkers
    Real x, y, z;

    static INLINE Point from(const double* origin, const double* place) {
        return {Real(place[0] - origin[0]), Real(place[1] - origin[1]), Real(place[2] - origin[2])};
    }
};

struct Vector {
    Lanes x, y, z;

    INLINE Lanes& operator[](int axis) { return axis == 0 ? x : axis == 1 ? y : z; }
    INLINE Lanes operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
    INLINE Vector operator+(const Vector& other) const { return {x + other.x, y + other.y, z + other.z}; }
    INLINE Vector operator-(const Vector& other) const { return {x - other.x, y - other.y, z - other.z}; }
    INLINE Vector operator-(const Point& other) const { return {x - other.x, y - other.y, z - other.z}; }
    INLINE void operator+=(const Vector& other) { *this = *this + other; }
};

template <class Factor>
INLINE Vector operator*(Factor factor, const Vector& v) {
    return {factor * v.x, factor * v.y, factor * v.z};
}
INLINE Vector all(const Point& point) { return {all(point.x), all(point.y), all(point.z)}; }
INLINE Lanes dot(const Vector& a, const Vector& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Lanes square(const Vector& v) { return dot(v, v); }
INLINE Lanes length(const Vector& v) { return sqrt(square(v)); }
INLINE Vector cross(const Vector& a, const Vector& b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
INLINE Vector where(Mask mask, const Vector& a, const Vector& b) {
    return {mask ? a.x : b.x, mask ? a.y : b.y, mask ? a.z : b.z};
}

// How much of a Field is wanted. The rest is left undefined.
enum Order { VALUE, GRADIENT, LAPLACIAN };

struct Field {
    Lanes value;
    Vector gradient;
    Lanes laplacian;

    template <Order ORDER = LAPLACIAN>
    INLINE void add(const Field& other) {
        add<ORDER>(Real(1), other);
    }

    template <Order ORDER = LAPLACIAN, class Factor>
    INLINE void add(Factor factor, const Field& other) {
        value += factor * other.value;
        if (ORDER >= GRADIENT) gradient += factor * other.gradient;
        if (ORDER >= LAPLACIAN) laplacian += factor * other.laplacian;
    }
};

// A compiler may drop the addition to minus zero, but not that to zero.
INLINE Field empty_sum() { return {all(-0.0), {all(-0.0), all(-0.0), all(-0.0)}, all(-0.0)}; }

// The derivatives of the logarithm of a function whose value is one.
INLINE Field logarithm(const Field& ratio) {
    return {Lanes{}, ratio.gradient, ratio.laplacian - square(ratio.gradient)};
}

INLINE Field where(Mask mask, const Field& a, const Field& b) {
    return {mask ? a.value : b.value, where(mask, a.gradient, b.gradient), mask ? a.laplacian : b.laplacian};
}

// A function of one variable, with its first derivative and half of its second.
struct Jet {
    Lanes value, slope, half_curvature;

    template <class Factor>
    INLINE void add(Factor factor, const Jet& other) {
        value += factor * other.value;
        slope += factor * other.slope;
        half_curvature += factor * other.half_curvature;
    }
};

INLINE Field operator*(const Field& a, const Field& b) {
    return {a.value * b.value, a.value * b.gradient + b.value * a.gradient,
            a.value * b.laplacian + b.value * a.laplacian + 2 * dot(a.gradient, b.gradient)};
}

// A function of a field, given its jet at the field's value.
INLINE Field through(const Field& f, const Jet& jet) {
    return {jet.value, jet.slope * f.gradient, jet.slope * f.laplacian + 2 * jet.half_curvature * square(f.gradient)};
}

// A point that is itself a function of other coordinates, by which the derivatives are taken.
struct Coordinates {
    Field along[3];

    INLINE Vector value() const { return {along[0].value, along[1].value, along[2].value}; }

    INLINE Coordinates operator-(const Point& origin) const {
        Coordinates offset = *this;
        offset.along[0].value -= origin.x, offset.along[1].value -= origin.y, offset.along[2].value -= origin.z;
        return offset;
    }
};

INLINE Field square(const Coordinates& point) {
    Field sum{};
    for (const Field& component : point.along) sum.add(component * component);
    return sum;
}

// The sum of coefficients[p] x^p, by Horner's rule.
template <int POWERS, class Coefficient>
INLINE Jet polynomial(const Coefficient* coefficients, Lanes x) {
    Jet sum = {coefficients[POWERS - 1] - Lanes{}};
    UNROLLED_FOR (int done = 1; done < POWERS; ++done) {
        if (done > 1) sum.half_curvature = done == 2 ? sum.slope : sum.half_curvature * x + sum.slope;
        sum.slope = done == 1 ? sum.value : sum.slope * x + sum.value;
        sum.value = sum.value * x + coefficients[POWERS - 1 - done];
    }
    return sum;
}
