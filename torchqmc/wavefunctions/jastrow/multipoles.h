// `MultipoleJastrow` of multipoles.py. It keeps the potential that each atom's moments exert on each spin.

#pragma once

#include "wavefunctions/base.h"

constexpr int RADIAL_FUNCTIONS = 2;

// A charge and a dipole for each radial function, or what multiplies them.
struct Moments {
    Lanes charge[RADIAL_FUNCTIONS];
    Vector dipole[RADIAL_FUNCTIONS];

    // Adds `factor` times the `matrices` [(charge, dipole), s, t] times the `other` ones.
    INLINE void add(Real factor, const Real* matrices, const Moments& other) {
        UNROLLED_FOR (int s = 0; s < RADIAL_FUNCTIONS; ++s)
            UNROLLED_FOR (int t = 0; t < RADIAL_FUNCTIONS; ++t) {
                charge[s] += factor * matrices[s * RADIAL_FUNCTIONS + t] * other.charge[t];
                dipole[s] += factor * matrices[(RADIAL_FUNCTIONS + s) * RADIAL_FUNCTIONS + t] * other.dipole[t];
            }
    }

    template <class Factor>
    INLINE void add(Factor factor, const Moments& other) {
        UNROLLED_FOR (int s = 0; s < RADIAL_FUNCTIONS; ++s)
            charge[s] += factor * other.charge[s], dipole[s] += factor * other.dipole[s];
    }
};

// An electron as one atom sees it. The radial functions are given with their derivatives by r^2 / 2.
struct OnAtom {
    Vector offset;
    Lanes r2, inside, value[RADIAL_FUNCTIONS], first[RADIAL_FUNCTIONS], second[RADIAL_FUNCTIONS],
        third[RADIAL_FUNCTIONS];

    INLINE OnAtom(const Vector& offset, Real scale) : offset(offset), r2(square(offset)) {
        const Lanes u = inside = max(1 - scale * r2, all(0)), u2 = u * u, u4 = u2 * u2, u12 = u4 * u4 * u4;
        const Real rate = -2 * scale;
        value[0] = u4, first[0] = 4 * rate * (u2 * u), second[0] = 12 * rate * rate * u2;
        third[0] = 24 * rate * rate * rate * u;
        value[1] = u12 * u4, first[1] = 16 * rate * (u12 * (u2 * u)), second[1] = 240 * rate * rate * (u12 * u2);
        third[1] = 3360 * rate * rate * rate * (u12 * u);
    }

    INLINE bool is_far() const { return !any(inside > 0); }

    INLINE Moments moments() const { return {{value[0], value[1]}, {value[0] * offset, value[1] * offset}}; }

    // The sum of its moments times what they have `felt`.
    INLINE Field in(const Moments& felt) const {
        Field sum = empty_sum();
        Lanes outwards = sum.value;
        UNROLLED_FOR (int s = 0; s < RADIAL_FUNCTIONS; ++s) {
            const Lanes polar = dot(felt.dipole[s], offset), whole = felt.charge[s] + polar;
            sum.value += value[s] * whole, sum.gradient += value[s] * felt.dipole[s], outwards += first[s] * whole;
            sum.laplacian += second[s] * r2 * whole + 2 * first[s] * polar;
        }
        return {sum.value, sum.gradient + outwards * offset, sum.laplacian + 3 * outwards};
    }

    // The sum of the value, the gradient and the Laplacian of each moment, with the weights in a `cotangent`.
    INLINE Moments weighed(const Field& cotangent) const {
        Moments sums;
        UNROLLED_FOR (int s = 0; s < RADIAL_FUNCTIONS; ++s) {
            sums.charge[s] = cotangent.value * value[s] + first[s] * dot(cotangent.gradient, offset) +
                             cotangent.laplacian * (3 * first[s] + r2 * second[s]);
            sums.dipole[s] =
                (sums.charge[s] + 2 * cotangent.laplacian * first[s]) * offset + value[s] * cotangent.gradient;
        }
        return sums;
    }
};

template <class Cell>
struct MultipoleJastrow {
    enum { LIKE, UNLIKE };

    Arguments& in;
    Cell cell{in};
    Spins spins{in};
    Points centres{in};
    Array<int> elements{in};
    Array<Real> scales{in};      // one over the square of each centre's reach
    Array<Real> potentials{in};  // [elements, s]
    Array<Real> couplings{in};   // [elements, (like, unlike), (charge, dipole), s, t]
    Array<Moments> felt{2, centres.size()};
    Array<Lanes> before{spins.electrons};  // the terms that involve each, as `at` found them
    Vector start, end;                     // of the proposed move

    void place(Array<Vector>& positions) {
        for (int a : Split(centres.size())) {
            felt(0, a) = felt(1, a) = Moments{{all(potentials(elements(a), 0)), all(potentials(elements(a), 1))}};
            for (int spin = 0; spin < 2; ++spin) exert(a, spin, total(positions, a, spin));
        }
    }

    Amplitude amplitude(Array<Vector>& positions) {
        Doubles log{};
        for (int a : Split(centres.size()))
            for (int e = 0; e < spins.electrons; ++e) {
                const OnAtom here = on(a, positions(e));
                const Lanes alone = dot(&potentials(elements(a), 0), here.value, RADIAL_FUNCTIONS);
                log += cast<Doubles>((alone + here.in(of_others(a, spins.of(e), here)).value) / 2);
            }
        return {all(1), team_sum(log)};
    }

    template <Order ORDER>
    OUTLINED Field at(Array<Vector>& positions, int e) {
        Field sum{};
        for (int a : Split(centres.size()))
            if (const OnAtom here = on(a, positions(e)); !here.is_far())
                sum.add<ORDER>(here.in(of_others(a, spins.of(e), here)));
        sum = team_sum<ORDER>(sum);
        ONE_THREAD before(e) = sum.value;
        return sum;
    }

    OUTLINED ElectronRatio propose(Array<Vector>& positions, int e, const Vector& point) {
        Field sum{};
        start = positions(e), end = point;
        for (int a : Split(centres.size()))
            if (const OnAtom there = on(a, point); !there.is_far())
                sum.add<GRADIENT>(there.in(of_others(a, spins.of(e), on(a, positions(e)))));
        sum = team_sum<GRADIENT>(sum);
        return {exp(sum.value - before(e)), sum.gradient};
    }

    OUTLINED void accept(int e, Mask accepted) {
        const Vector from = start, to = where(accepted, end, start);
        for (int a : Split(centres.size())) {
            const OnAtom here = on(a, from), there = on(a, to);
            if (here.is_far() && there.is_far()) continue;
            Moments change = there.moments();
            change.add(Real(-1), here.moments());
            exert(a, spins.of(e), change);
        }
    }

    template <int POINTS>
    void ratios(Array<Vector>& positions, const Picked& picked, const Vector* points, Lanes* products) {
        Lanes logs[POINTS] = {}, old{};
        Vector from{};
        for (int e = 0; e < spins.electrons; ++e)
            old = picked.is(e) ? before(e) : old, from = where(picked.is(e), positions(e), from);
        for (int a : Split(centres.size())) {
            const Moments others = of_others(a, picked.spin, on(a, from));
            UNROLLED_FOR (int p = 0; p < POINTS; ++p) logs[p] += on(a, points[p]).in(others).value;
        }
        for (int p = 0; p < POINTS; ++p) products[p] *= exp(team_sum(logs[p]) - old);
    }

    // By the entries of `potentials` and `couplings`.
    Lanes* pull_back(Array<Vector>& positions, const Cotangent& cotangent, Lanes* entries) {
        Lanes* by_couplings = entries + potentials.length();
        for (int a : Split(centres.size())) {
            const Moments totals[2] = {total(positions, a, 0), total(positions, a, 1)};
            Lanes by_potentials[RADIAL_FUNCTIONS] = {}, sums[2][2][RADIAL_FUNCTIONS][RADIAL_FUNCTIONS] = {};
            for (int e = 0; e < spins.electrons; ++e) {
                const OnAtom here = on(a, positions(e));
                if (here.is_far()) continue;
                const Moments own = here.weighed({cotangent.log / 2, cotangent.gradient(e), cotangent.laplacian});
                Moments partners[2] = {totals[spins.of(e)], totals[1 - spins.of(e)]};
                partners[LIKE].add(Real(-1), here.moments());
                UNROLLED_FOR (int s = 0; s < RADIAL_FUNCTIONS; ++s) {
                    by_potentials[s] += own.charge[s] + cotangent.log / 2 * here.value[s];
                    UNROLLED_FOR (int kind = LIKE; kind <= UNLIKE; ++kind)
                        UNROLLED_FOR (int t = 0; t < RADIAL_FUNCTIONS; ++t) {
                            sums[kind][0][s][t] += own.charge[s] * partners[kind].charge[t];
                            sums[kind][1][s][t] += dot(own.dipole[s], partners[kind].dipole[t]);
                        }
                }
            }
            constexpr int COUNT = sizeof sums / sizeof(Lanes);
            for (int s = 0; s < RADIAL_FUNCTIONS; ++s)
                accumulate(entries[elements(a) * RADIAL_FUNCTIONS + s], by_potentials[s]);
            for (int k = 0; k < COUNT; ++k) accumulate(by_couplings[elements(a) * COUNT + k], (&sums[0][0][0][0])[k]);
        }
        return by_couplings + couplings.length();
    }

    INLINE OnAtom on(int a, const Vector& point) { return {cell.shortest(point - centres[a]), scales(a)}; }
    INLINE const Real* matrices(int a, int kind) { return &couplings(elements(a), kind, 0, 0, 0); }

    // What an electron feels of all but itself.
    INLINE Moments of_others(int a, int spin, const OnAtom& electron) {
        Moments rest = felt(spin, a);
        rest.add(-1, matrices(a, LIKE), electron.moments());
        return rest;
    }

    INLINE void exert(int a, int spin, const Moments& moments) {
        Moments like = felt(spin, a), unlike = felt(1 - spin, a);
        like.add(1, matrices(a, LIKE), moments), unlike.add(1, matrices(a, UNLIKE), moments);
        felt(spin, a) = like, felt(1 - spin, a) = unlike;
    }

    INLINE Moments total(Array<Vector>& positions, int a, int spin) {
        Moments sum{};
        for (int e = spins.first(spin); e < spins.first(spin) + spins.count(spin); ++e)
            sum.add(Real(1), on(a, positions(e)).moments());
        return sum;
    }
};
