// The boundary conditions, and the electrons within them.
//
//   shortest(vector)       The vector between two particles, or that to the nearest image.
//   nearest(place, point)  The image of a fixed place that is nearest to the point.
//   fold(coordinates)      Takes a position towards the origin, by a vector that leaves a real psi as it is.
#pragma once

#include "runtime/native.h"

struct OpenSpace {
    Arguments& in;

    INLINE Vector shortest(const Vector& vector) const { return vector; }
    INLINE Vector nearest(const Point& place, const Vector&) const { return all(place); }
    void fold(Doubles*) const {}
};

INLINE Doubles whole_number(Doubles x) { return cast<Doubles>(round(cast<Lanes>(x))); }

struct PeriodicCube {
    Arguments& in;
    const double exact_side = in.number(), period = in.number();  // an antiperiodic psi takes two sides
    const Real side = exact_side, inverse_side = 1 / exact_side;

    INLINE Vector shortest(const Vector& v) const {
        return v - side * Vector{round(v.x * inverse_side), round(v.y * inverse_side), round(v.z * inverse_side)};
    }
    void fold(Doubles* coordinates) const {
        for (int axis = 0; axis < 3; ++axis) coordinates[axis] -= period * whole_number(coordinates[axis] / period);
    }
};

// The rows of a tensor [COUNT, 3].
template <int COUNT>
struct Rows : std::array<Point, COUNT> {
    Array<double> exact;

    Rows(Arguments& in) : exact(in) {
        for (int k = 0; k < COUNT; ++k) (*this)[k] = {Real(exact(k, 0)), Real(exact(k, 1)), Real(exact(k, 2))};
    }
};

// `Lattice` of lattice.py.
template <int NEIGHBOURS>
struct PeriodicCell {
    Arguments& in;
    Rows<3> basis{in}, dual{in};
    Rows<NEIGHBOURS> neighbours{in};
    const Real radius = in.number();

    INLINE Vector fractions(const Vector& v) const {
        return {dot(v, all(dual[0])), dot(v, all(dual[1])), dot(v, all(dual[2]))};
    }

    INLINE Vector shortest(const Vector& v) const {
        const Vector turns = fractions(v);
        const Vector inside =
            v - round(turns.x) * all(basis[0]) - round(turns.y) * all(basis[1]) - round(turns.z) * all(basis[2]);
        const Lanes excess = (square(inside) - radius * radius) / 2;
        Vector found = inside;
        UNROLLED_FOR (int k = 0; k < NEIGHBOURS; ++k) {
            const Point& n = neighbours[k];
            const Lanes along = dot(inside, all(n)), least = excess + (n.x * n.x + n.y * n.y + n.z * n.z) / 2;
            found = found - (along > least ? all(1) : along < -least ? all(-1) : Lanes{}) * all(n);
        }
        return found;
    }

    INLINE Vector nearest(const Point& place, const Vector& point) const { return point - shortest(point - place); }

    // By pairs of cells, for an antiperiodic psi.
    void fold(Doubles* coordinates) {
        for (int k = 0; k < 3; ++k) {
            const Doubles cells = 2 * whole_number(dot(&dual.exact(k, 0), coordinates, 3) / 2);
            for (int axis = 0; axis < 3; ++axis) coordinates[axis] -= cells * basis.exact(k, axis);
        }
    }
};

// Up electrons come first.
struct Spins {
    Arguments& in;
    const int up = in.number(), electrons = in.number();

    int of(int electron) const { return electron >= up; }
    int first(int spin) const { return spin ? up : 0; }
    int count(int spin) const { return spin ? electrons - up : up; }
};

// The positions of a tile, near the origin, where single precision is finest.
template <class Cell>
struct Electrons {
    Arguments& in;
    Cell cell{in};
    const int count = in.number(), dimension = in.number();
    Array<Vector> positions{count};

    // The `port` is [dimension, electrons, steps, walkers].
    void load(Tile tile, const Port<>& port, int step = 0, int steps = 1) {
        for (int e : Split(count)) positions(e) = near(tile, port, e, step, steps);
    }

    // Only the displacement is rounded, so an electron that has not moved keeps all its digits.
    void store(Tile tile, const Port<>& loaded, const Port<>& port, int step = 0, int steps = 1) {
        for (int e : Split(count)) {
            const Vector start = near(tile, loaded, e);
            for (int axis = 0; axis < dimension; ++axis) {
                const Doubles moved = cast<Doubles>(positions(e)[axis]) - cast<Doubles>(start[axis]);
                port.store(tile, (axis * count + e) * steps + step, loaded.load(tile, axis * count + e) + moved);
            }
        }
    }

    Vector near(Tile tile, const Port<>& port, int e, int step = 0, int steps = 1) {
        Doubles coordinates[3] = {};
        for (int axis = 0; axis < dimension; ++axis)
            coordinates[axis] = port.load(tile, (axis * count + e) * steps + step) - in.origin[axis];
        cell.fold(coordinates);
        return {cast<Lanes>(coordinates[0]), cast<Lanes>(coordinates[1]), cast<Lanes>(coordinates[2])};
    }
};
