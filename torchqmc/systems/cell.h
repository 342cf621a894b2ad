// The boundary conditions, and the electrons within them.

#pragma once

#include "runtime/native.h"

struct OpenSpace {
    Arguments& in;

    INLINE Vector shortest(const Vector& vector) const { return vector; }
    Doubles folded(Doubles coordinate) const { return coordinate; }
};

struct PeriodicCube {
    Arguments& in;
    const double exact_side = in.number();
    const Real side = exact_side, inverse_side = 1 / exact_side;

    INLINE Vector shortest(const Vector& v) const {
        return v - side * Vector{round(v.x * inverse_side), round(v.y * inverse_side), round(v.z * inverse_side)};
    }
    Doubles folded(Doubles coordinate) const {
        return coordinate - exact_side * cast<Doubles>(round(cast<Lanes>(coordinate / exact_side)));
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
    const int count = in.number();
    Array<Vector> positions{count};

    void load(Tile tile, const Port<>& port) {
        for (int axis = 0; axis < 3; ++axis)
            for (int e = 0; e < count; ++e) positions(e)[axis] = near(port.load(tile, axis * count + e), axis);
    }

    // Only the displacement is rounded, so an electron that has not moved keeps all its digits.
    void store(Tile tile, const Port<>& loaded, const Port<>& port) {
        for (int axis = 0; axis < 3; ++axis)
            for (int e = 0; e < count; ++e) {
                const Doubles start = loaded.load(tile, axis * count + e);
                const Doubles moved = cast<Doubles>(positions(e)[axis]) - cast<Doubles>(near(start, axis));
                port.store(tile, axis * count + e, start + moved);
            }
    }

    Lanes near(Doubles coordinate, int axis) const { return cast<Lanes>(cell.folded(coordinate - in.origin[axis])); }
};
