// `NonLocal` of semilocal.py, one electron at a time.

#pragma once

#include "runtime/rng.h"
#include "systems/pseudopotential.h"

struct NoNonLocal {
    Arguments& in;

    void draw(WalkerRNG) {}

    template <class Psi>
    Lanes operator()(Psi&, Array<Vector>&, int, Real, Vector&) {
        return Lanes{};
    }
};

template <int CHANNELS>
struct NonLocal {
    static constexpr int POINTS = CHANNELS > 1 ? 12 : 6, BATCH = 6;

    Arguments& in;
    Points nuclei{in};
    Channels channels{in};
    Array<Real> corners{in};  // [POINTS, 3]
    Array<Lanes> potentials{nuclei.size(), CHANNELS}, strengths{nuclei.size()};
    Vector directions[POINTS];
    Lanes chosen[CHANNELS], ratios[POINTS];  // of the present electron
    WalkerRNG choices;

    // Turns the corners, for all electrons alike.
    void draw(WalkerRNG rng) {
        const auto [first, last] = rng.normals(0, 1);
        const Lanes norm = 1 / sqrt(square(first) + square(last)), scalar = norm * first.x;
        const Vector axis = norm * Vector{first.y, first.z, last};
        for (int p = 0; p < POINTS; ++p) {
            const Vector corner = all(Point{corners(p, 0), corners(p, 1), corners(p, 2)});
            directions[p] =
                (2 * square(scalar) - 1) * corner + 2 * dot(axis, corner) * axis + 2 * scalar * cross(axis, corner);
        }
        choices = rng.after(4);
    }

    // The energy of the electron `e`, for which `psi.at` was called last, and its T-move over the `timestep`.
    template <class Psi>
    Lanes operator()(Psi& psi, Array<Vector>& positions, int e, Real timestep, Vector& t_move) {
        const Vector offset = draw_nucleus(positions(e), choices.uniform(e));
        const Lanes radius = length(offset);
        Vector points[POINTS];
        for (int p = 0; p < POINTS; ++p) points[p] = positions(e) - offset + radius * directions[p], ratios[p] = all(1);
        for (int p = 0; p < POINTS; p += BATCH) psi.template ratios<BATCH>(positions, e, points + p, ratios + p);

        Lanes energy{}, chances[POINTS], total = all(1);
        for (int p = 0; p < POINTS; ++p) {
            const Lanes element = weight(dot(directions[p], offset) / radius) * ratios[p];
            energy += element, total += chances[p] = timestep * max(-element, all(0));
        }
        Lanes level = choices.uniform(positions.size() + e) * total, ratio = all(1);
        Vector direction{};
        for (int p = 0; p < POINTS; level -= chances[p++]) {
            const Mask drawn = (level >= 0) & (level < chances[p]);
            direction = where(drawn, directions[p], direction), ratio = drawn ? ratios[p] : ratio;
        }
        Mask due = square(direction) > 0;
        if (any(due)) due &= choices.uniform(2 * positions.size() + e) * total_from(direction, ratio, timestep) < total;
        t_move = where(due, radius * direction - offset, Vector{});
        return energy;
    }

    // The sum of the chances of staying and of all T-moves, for an electron that has moved to one of the points.
    Lanes total_from(const Vector& direction, Lanes ratio, Real timestep) {
        Lanes rate{};
        for (int p = 0; p < POINTS; ++p)
            rate += max(-weight(dot(directions[p], direction)) * ratios[p] / ratio, all(0));
        return 1 + timestep * rate;
    }

    // Of a point at an angle to the electron.
    INLINE Lanes weight(Lanes cosine) {
        Lanes previous{}, legendre = all(1), sum{};
        UNROLLED_FOR (int l = 0; l < CHANNELS; ++l) {
            sum += Real(2 * l + 1) / POINTS * chosen[l] * legendre;
            const Lanes next = (Real(2 * l + 1) * cosine * legendre - Real(l) * previous) / Real(l + 1);
            previous = legendre, legendre = next;
        }
        return sum;
    }

    // The offset from a nucleus that is drawn by its strength. Its potentials over that chance are then `chosen`.
    Vector draw_nucleus(const Vector& position, Lanes uniform) {
        Lanes total{};
        for (int a = 0; a < nuclei.size(); ++a) {
            const Lanes distance = length(position - nuclei[a]);
            Lanes strength = all(SINGLE ? 1e-30 : 1e-200);
            for (int l = 0; l < CHANNELS; ++l) strength += abs(potentials(a, l) = channels(a, l, distance));
            total += strengths(a) = strength;
        }
        Vector offset{};
        Lanes passed{}, strength = all(1);
        for (int a = 0; a < nuclei.size(); ++a) {
            const Mask reached = a == 0 ? ~Mask{} : passed < uniform * total;
            offset = where(reached, position - nuclei[a], offset), strength = reached ? strengths(a) : strength;
            for (int l = 0; l < CHANNELS; ++l) chosen[l] = reached ? potentials(a, l) : chosen[l];
            passed += strengths(a);
        }
        for (int l = 0; l < CHANNELS; ++l) chosen[l] *= total / strength;
        return offset;
    }
};
