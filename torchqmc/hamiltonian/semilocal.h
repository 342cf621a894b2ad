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
        Lanes chosen[CHANNELS] = {}, elements[POINTS];
        const Vector offset = draw_nucleus(positions(e), choices.uniform(e), chosen);
        const Lanes radius = length(offset);
        Vector points[POINTS];
        for (int p = 0; p < POINTS; ++p) {
            points[p] = positions(e) - offset + radius * directions[p];
            const Lanes cosine = dot(directions[p], offset) / radius;
            Lanes previous{}, legendre = all(1), weight{};
            UNROLLED_FOR (int l = 0; l < CHANNELS; ++l) {
                weight += Real(2 * l + 1) / POINTS * chosen[l] * legendre;
                const Lanes next = (Real(2 * l + 1) * cosine * legendre - Real(l) * previous) / Real(l + 1);
                previous = legendre, legendre = next;
            }
            elements[p] = weight;
        }
        for (int p = 0; p < POINTS; p += BATCH) psi.template ratios<BATCH>(positions, e, points + p, elements + p);

        Lanes energy{}, rate{};
        for (const Lanes element : elements) energy += element, rate += max(-element, all(0));
        Lanes level = choices.uniform(positions.size() + e) * (1 + timestep * rate);
        t_move = Vector{};
        for (int p = 0; p < POINTS; ++p) {
            const Lanes left = level - timestep * max(-elements[p], all(0));
            t_move = where((level >= 0) & (left < 0), points[p] - positions(e), t_move);
            level = left;
        }
        return energy;
    }

    // The offset from a nucleus that is drawn by its strength, and its potentials over the chance of that.
    Vector draw_nucleus(const Vector& position, Lanes uniform, Lanes* chosen) {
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
