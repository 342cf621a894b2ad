// `NonLocal` of semilocal.py. Few electrons are in a core, and other ones in each lane, so each lane picks its own.

#pragma once

#include "runtime/dual.h"
#include "runtime/rng.h"
#include "systems/pseudopotential.h"
#include "wavefunctions/base.h"

struct NoNonLocal {
    Arguments& in;

    template <class Psi>
    Lanes operator()(Psi&, Array<Vector>&, WalkerRNG, Real, Array<Vector>&) {
        return Lanes{};
    }

    template <class Use>
    void for_spheres(Array<Vector>&, WalkerRNG, Use) {}
};

template <class Cell, int CHANNELS>
struct NonLocal {
    static constexpr int POINTS = CHANNELS > 1 ? 12 : 6, BATCH = 6;

    struct Sphere {
        Vector position, offset;  // of the electron, and from its nucleus
        Lanes potentials[CHANNELS];

        // Of a point at an angle to the electron, and its derivative by the cosine.
        INLINE Lanes weight(Lanes cosine) const { return weight_and_slope(cosine).value; }
        INLINE Lanes weight_slope(Lanes cosine) const { return weight_and_slope(cosine).slope; }

        INLINE Dual<Lanes> weight_and_slope(Lanes cosine) const {
            Lanes previous{}, legendre = all(1), slope{};
            Dual<Lanes> sum{};
            UNROLLED_FOR (int l = 0; l < CHANNELS; ++l) {
                const Lanes factor = Real(2 * l + 1) / POINTS * potentials[l];
                sum += {factor * legendre, factor * slope};
                slope = Real(l + 1) * legendre + cosine * slope;
                const Lanes next = (Real(2 * l + 1) * cosine * legendre - Real(l) * previous) / Real(l + 1);
                previous = legendre, legendre = next;
            }
            return sum;
        }

        INLINE Mask is_about(const Point& nucleus) const { return square(position - offset - nucleus) < Real(1e-4); }

        INLINE void take(Mask mask, const Sphere& other) {
            position = where(mask, other.position, position), offset = where(mask, other.offset, offset);
            UNROLLED_FOR (int l = 0; l < CHANNELS; ++l) potentials[l] = mask ? other.potentials[l] : potentials[l];
        }
    };

    struct Quadrature {
        static constexpr int POINTS = NonLocal::POINTS, BATCH = NonLocal::BATCH;

        Picked picked;
        Sphere sphere;
        Lanes radius;
        Vector directions[POINTS], points[POINTS];

        INLINE Lanes weight(int p) const { return sphere.weight(dot(directions[p], sphere.offset) / radius); }
    };

    Arguments& in;
    Spins spins{in};
    Cell cell{in};
    Points nuclei{in};
    Channels channels{in};
    Array<Real> corners{in};  // [POINTS, 3]
    const Real weak = in.number(), bare_negative = in.number(), bare_positive = in.number();
    PrivateArray<Lanes> potentials{nuclei.size(), CHANNELS}, strengths{nuclei.size()};
    PrivateArray<Vector> offsets{nuclei.size()};
    Array<Sphere> spheres{spins.electrons};
    Array<Mask> waiting{spins.electrons};

    // The energy, and the T-moves over the `timestep`. `psi.at` has been called for all electrons.
    template <class Psi>
    Lanes operator()(Psi& psi, Array<Vector>& positions, WalkerRNG rng, Real timestep, Array<Vector>& t_moves) {
        t_moves.clear();
        Lanes energy{};
        for_spheres(positions, rng, [&](const Quadrature& quadrature) INLINED {
            const Picked& picked = quadrature.picked;
            Lanes elements[POINTS], ratios[POINTS], rest[POINTS];
            for (int p = 0; p < POINTS; ++p) ratios[p] = rest[p] = all(1);
            for (int p = 0; p < POINTS; p += BATCH)
                ratios_apart<BATCH>(psi, positions, picked, quadrature.points + p, ratios + p, rest + p);
            for (int p = 0; p < POINTS; ++p) {
                const Lanes plain = quadrature.weight(p) * ratios[p];
                const Lanes bare = plain < 0 ? all(bare_negative) : all(bare_positive);
                energy += elements[p] = bare > 0 ? plain : plain * rest[p];
                ratios[p] *= rest[p];
            }

            const Vector direction = t_move(quadrature, elements, ratios, rng.after(picked.electron), timestep);
            const Vector move = quadrature.radius * direction - quadrature.sphere.offset;
            const Mask due = square(direction) > 0;
            for (int e : Split(any(due) ? spins.electrons : 0))
                t_moves(e) = where(due & picked.is(e), move, t_moves(e));
        });
        return energy;
    }

    // Calls `use` with the `Quadrature` of one electron in each lane, until all that have drawn a nucleus are done.
    template <class Use>
    INLINE void for_spheres(Array<Vector>& positions, WalkerRNG rng, Use use) {
        for (int e : Split(spins.electrons))
            waiting(e) = draw_sphere(positions(e), rng.uniform(4 * spins.electrons + e), spheres(e));
        Quadrature quadrature;
        const Sphere& sphere = quadrature.sphere;
        for (int spin = 0; spin < 2; ++spin)
            while (any((quadrature.picked = pick(spin, quadrature.sphere)).electron >= 0)) {
                turn_corners(rng.after(quadrature.picked.electron), quadrature.directions);
                quadrature.radius = length(sphere.offset);
                for (int p = 0; p < POINTS; ++p)
                    quadrature.points[p] =
                        sphere.position - sphere.offset + quadrature.radius * quadrature.directions[p];
                use(quadrature);
            }
    }

    // The same sphere with the slopes of its potentials, which have the weight of the draw too.
    Sphere slopes_of(const Sphere& sphere) {
        Sphere slopes = {sphere.position, sphere.offset};
        const Lanes radius = length(sphere.offset);
        for (int a = 0; a < nuclei.size(); ++a) {
            const Mask chosen = sphere.is_about(nuclei[a]);
            if (!any(chosen)) continue;
            Lanes drawn{}, strength = all(1e-30);
            for (int l = 0; l < CHANNELS; ++l)
                drawn += abs(sphere.potentials[l]), strength += abs(channels(a, l, radius));
            for (int l = 0; l < CHANNELS; ++l)
                slopes.potentials[l] += chosen ? drawn / strength * channels.slope(a, l, radius) : Lanes{};
        }
        return slopes;
    }

    // The next waiting electron of each lane, and its sphere. A lane without one gets no potential.
    Picked pick(int spin, Sphere& sphere) {
        Picked picked = {spin, all(-1)};
        sphere = Sphere{Vector{}, Vector{all(1)}};
        for (int e = spins.first(spin); e < spins.first(spin) + spins.count(spin); ++e) {
            const Mask now = waiting(e) & (picked.electron < 0);
            if (can_skip(now)) continue;
            picked.electron = now ? all(e) : picked.electron;
            ONE_THREAD waiting(e) &= ~now;
            sphere.take(now, spheres(e));
        }
        return picked;
    }

    // The direction from the nucleus in which it ends, or zero.
    Vector t_move(const Quadrature& quadrature, const Lanes* elements, const Lanes* ratios, WalkerRNG rng,
                  Real timestep) {
        const Vector* directions = quadrature.directions;
        Lanes chances[POINTS], total = all(1), ratio = all(1), rate_back{};
        for (int p = 0; p < POINTS; ++p) total += chances[p] = timestep * max(-elements[p], all(0));
        Lanes level = rng.uniform(5 * spins.electrons) * total;
        Vector direction{};
        for (int p = 0; p < POINTS; level -= chances[p++]) {
            const Mask drawn = (level >= 0) & (level < chances[p]);
            direction = where(drawn, directions[p], direction), ratio = drawn ? ratios[p] : ratio;
        }
        if (!any(square(direction) > 0)) return direction;
        for (int p = 0; p < POINTS; ++p)
            rate_back += max(-quadrature.sphere.weight(dot(directions[p], direction)) * ratios[p] / ratio, all(0));
        return where(rng.uniform(6 * spins.electrons) * (1 + timestep * rate_back) < total, direction, Vector{});
    }

    void turn_corners(WalkerRNG rng, Vector* directions) {
        const auto [first, last] = rng.normals(0, spins.electrons);
        const Lanes norm = 1 / sqrt(square(first) + square(last)), scalar = norm * first.x;
        const Vector axis = norm * Vector{first.y, first.z, last};
        for (int p = 0; p < POINTS; ++p) {
            const Vector corner = all(Point{corners(p, 0), corners(p, 1), corners(p, 2)});
            directions[p] =
                (2 * square(scalar) - 1) * corner + 2 * dot(axis, corner) * axis + 2 * scalar * cross(axis, corner);
        }
    }

    // Returns whether a nucleus is drawn at all.
    Mask draw_sphere(const Vector& position, Lanes uniform, Sphere& sphere) {
        Lanes total{};
        for (int a = 0; a < nuclei.size(); ++a) {
            const Lanes distance = length(offsets(a) = cell.shortest(position - nuclei[a]));
            Lanes strength = all(SINGLE ? 1e-30 : 1e-200);
            for (int l = 0; l < CHANNELS; ++l) strength += abs(potentials(a, l) = channels(a, l, distance));
            total += strengths(a) = strength;
        }
        const Lanes whole = max(total, all(weak)), level = uniform * whole;
        Lanes passed{}, strength = all(1);
        sphere.position = position;
        for (int a = 0; a < nuclei.size(); passed += strengths(a++)) {
            const Mask reached = passed <= level;
            sphere.offset = where(reached, offsets(a), sphere.offset);
            strength = reached ? strengths(a) : strength;
            for (int l = 0; l < CHANNELS; ++l) sphere.potentials[l] = reached ? potentials(a, l) : sphere.potentials[l];
        }
        for (int l = 0; l < CHANNELS; ++l) sphere.potentials[l] = sphere.potentials[l] / strength * whole;
        return level < total;
    }
};
